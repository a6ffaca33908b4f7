//! What the rules of every API on a request's way say to its MCP calls, and the audit log's account of that.

use serde_json::{Value, json};

use crate::access::Policies;
use crate::base::document;
use crate::gateway::activity::Denial;
use crate::gateway::{self, ApiAccess};
use crate::protocol::mcp::{Call, Kind, RpcRequest};
use crate::refusal::Refusal;

const MAX_AUDITED_NAME: usize = 2048;
/// For all calls of a request, so that no caller can make a line too large for the log's queue.
const MAX_AUDITED_ARGUMENTS: usize = 256 << 10;

pub struct Judgement {
    pub outcome: Result<(), Refusal>,
    /// For each call, the members of its audit line that come of the call itself.
    pub audited: Vec<Value>,
    pub denial: Option<Box<Denial>>,
}

#[derive(Clone, Copy)]
pub struct Audit<'a> {
    pub policies: &'a Policies,
    pub includes_arguments: bool,
}

/// `rpc` was read from `body`. This may be slow, and waits for nothing.
pub fn judge(
    rpc: &mut RpcRequest,
    body: &[u8],
    accesses: &[ApiAccess],
    audit: Option<Audit<'_>>,
) -> Result<Judgement, Refusal> {
    rpc.read_arguments(body, |call| is_examined(call, accesses))?;
    let mut rulings = accesses.iter().flat_map(|access| rpc.calls.iter().map(|call| access.rules().decide_call(call)));
    let refused = rulings.find(|ruling| !ruling.decision.allowed);
    let denial = refused.as_ref().and_then(Denial::of);
    let mut judgement =
        Judgement { outcome: refused.map_or(Ok(()), gateway::check_ruling), audited: Vec::new(), denial };
    if let (Some(audit), Some(access)) = (audit, accesses.last()) {
        for call in &rpc.calls {
            let mut line = describe(call, access, audit.policies);
            if audit.includes_arguments && call.used().is_some() {
                add_arguments(&mut line, call.arguments_in(body)?, MAX_AUDITED_ARGUMENTS / rpc.calls.len());
            }
            judgement.audited.push(line);
        }
    }
    for call in &mut rpc.calls {
        call.arguments = None;
    }
    Ok(judgement)
}

pub fn is_examined(call: &Call, accesses: &[ApiAccess]) -> bool {
    accesses.iter().any(|access| access.rules().examine_arguments(call))
}

fn describe(call: &Call, access: &ApiAccess, policies: &Policies) -> Value {
    let ruling = access.rules().decide_call(call);
    let approval = call.tool().and_then(|tool| access.rules().approval(tool)).filter(|_| ruling.decision.allowed);
    let name = call.targets.first().map(|(_, first)| if ruling.kind == Kind::Method { first } else { ruling.name });
    json!({
        "method": shortened(&call.method, MAX_AUDITED_NAME),
        "name": name.map(|name| shortened(name, MAX_AUDITED_NAME)),
        "rule": access.describe(ruling.kind, approval.unwrap_or(ruling.decision), policies),
    })
}

/// Arguments that are too long, or that have more than one reading, are shown as text.
fn add_arguments(line: &mut Value, json: &[u8], room: usize) {
    if json.len() <= room
        && let Ok(arguments) = document::parse_strictly(json)
    {
        line["arguments"] = arguments;
        return;
    }
    line["arguments_text"] = shortened(str::from_utf8(json).unwrap_or_default(), room).into();
    line["arguments_size"] = json.len().into();
}

fn shortened(text: &str, length: usize) -> &str {
    &text[..text.floor_char_boundary(length)]
}
