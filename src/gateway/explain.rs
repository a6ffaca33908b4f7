//! Says what admission would decide, and why, by asking the same rules. Nothing is counted, and no call is sent.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::access::{AccessRight, Policies};
use crate::base::outbound;
use crate::base::pattern::Rule;
use crate::definition::{Api, Catalog, Version, VersionChoice};
use crate::gateway::{ApiAccess, check_ruling};
use crate::identity::auth::Caller;
use crate::protocol::http::path::RequestPath;
use crate::protocol::mcp::{Kind, RpcRequest};
use crate::refusal::Refusal;
use crate::traffic::Endpoint;
use crate::traffic::lists::EndpointAccess;

/// An MCP call, or with a `path`, a plain HTTP request.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Question {
    method: String,
    params: Value,
    path: String,
    version: String,
}

impl Question {
    /// The tool, prompt or resource that it is about.
    pub fn target(&mut self) -> Option<(Kind, &mut Value)> {
        let (kind, member) = match self.method.split_once('/')? {
            ("tools", _) => (Kind::Tool, "name"),
            ("prompts", _) => (Kind::Prompt, "name"),
            ("resources", _) => (Kind::Resource, "uri"),
            _ => return None,
        };
        Some((kind, self.params.get_mut(member).filter(|name| name.is_string())?))
    }

    pub fn tool(&self) -> Option<&str> {
        self.params["name"].as_str().filter(|_| self.method == "tools/call")
    }
    /// The API that would get the request, which for some versions is another than the one that was asked.
    pub fn route<'a>(&self, api: &'a Arc<Api>, catalog: &'a Catalog) -> Result<(&'a Arc<Api>, &'a Version), Refusal> {
        if !api.is_active {
            return Err(Refusal::NoRoute);
        }
        api.check_expiry()?;
        match api.versions.named(Some(self.version.as_str()).filter(|name| !name.is_empty()))? {
            VersionChoice::Own(version) => Ok((api, version)),
            VersionChoice::Api(id) => catalog
                .api(id)
                .filter(|api| api.is_active)
                .map(|api| (api, api.versions.usual()))
                .ok_or(Refusal::VersionUnknown),
        }
    }

    /// `rule` is left at the last one that had a say.
    pub fn decide(
        &self,
        mut access: ApiAccess,
        version: &Version,
        caller: Result<Caller, Refusal>,
        policies: &Policies,
        rule: &mut Value,
    ) -> Result<(), Refusal> {
        let api = access.api.clone();
        let is_call = api.mcp.is_some() && !self.method.bytes().all(|byte| byte.is_ascii_uppercase());
        let method = outbound::method(if is_call { "POST" } else { &self.method }).map_err(Refusal::bad_request)?;
        let listen_path = api.mount.listen_path.trim_end_matches('/');
        let asked = self.path.split('?').next().unwrap_or_default().trim_start_matches('/');
        let below = RequestPath::normalise(&format!("/{asked}"), false)?.below(listen_path);
        let path = RequestPath::normalise(&format!("{listen_path}{}", below.encoded()), false)?;
        let endpoint = Endpoint { method: &method, path: &path, below: &below, unversioned: None };
        // Without a path, a call is taken to go to whichever endpoint the caller may use.
        let has_endpoint = !is_call || !self.path.is_empty();
        let shown =
            |source: String, Rule { list, pattern }| json!({ "source": source, "list": list, "pattern": pattern });

        let mut endpoint_access = EndpointAccess::Checked;
        if has_endpoint {
            *rule = version.lists.rule(&endpoint).map(|own| shown("definition".to_owned(), own)).into();
            endpoint_access = version.judge(&api, &endpoint, false)?;
        }
        if matches!(endpoint_access, EndpointAccess::Checked) && !api.authentication.is_keyless() {
            let by_definition = rule.take();
            let permitted = access.admit(caller?)?.permit(&endpoint, version.name.as_deref());
            let own = access
                .right
                .as_ref()
                .and_then(|right| right.url_rule(&endpoint))
                .filter(|_| has_endpoint && permitted != Err(Refusal::NoAccess));
            let lists = |right: &AccessRight, own: Rule<'_>| {
                right.allowed_urls.iter().any(|entry| own.pattern.is_none_or(|url| url == entry.url))
            };
            *rule = own.map_or(by_definition, |own| shown(access.source_of(policies, |right| lists(right, own)), own));
            permitted.or_else(
                |refusal| if refusal == Refusal::UrlForbidden && !has_endpoint { Ok(()) } else { Err(refusal) },
            )?;
        }
        if !is_call {
            return Ok(());
        }

        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": self.method, "params": self.params }).to_string();
        let mut request = RpcRequest::parse(body.as_bytes()).map_err(|(_, fault)| fault)?;
        request.read_arguments(body.as_bytes(), |call| access.rules().examine_arguments(call))?;
        request.calls.iter().try_for_each(|call| {
            let ruling = access.rules().decide_call(call);
            let approval =
                call.tool().and_then(|tool| access.rules().approval(tool)).filter(|_| ruling.decision.allowed);
            *rule = access.describe(ruling.kind, approval.unwrap_or(ruling.decision), policies);
            check_ruling(ruling)
        })
    }
}

pub fn verdict(outcome: &Result<(), Refusal>, rule: Value) -> Value {
    match outcome.as_ref().map_err(Refusal::terms) {
        Ok(()) => json!({ "allowed": true, "rule": rule }),
        Err(terms) => {
            json!({ "allowed": false, "rule": rule, "status": terms.status.as_u16(), "cause": terms.cause, "message": terms.message })
        }
    }
}
