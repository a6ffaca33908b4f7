//! The list filter gives what the reference gives, however the body is cut up, and never a hidden name.
//!
//! An input is one byte for the labels, two for the sizes of the chunks, and the body.

#![no_main]

mod audience;
mod events;
mod leaks;
#[path = "../../../src/protocol/mcp/filter/reference.rs"]
mod reference;

use serde_json::Value;
use sluice_fuzz::base::document::{has_lookalike, parse_strictly};
use sluice_fuzz::protocol::mcp::Kind;
use sluice_fuzz::protocol::mcp::filter::{Audience, Filter, Labels, Simd, Unreadable};

use audience::{Caller, is_hidden};

/// The members that the filter takes in any spelling, and the reference in only one.
const MEMBERS: &str = "result method params tools prompts resources resourceTemplates contents name uri uriTemplate capabilities cacheScope";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [flags, first, second, body @ ..] = input else { return };
    let labels = Labels { is_event_stream: flags & 1 != 0, is_error: flags & 2 != 0, content_encoding: b"" };
    let sizes = [first, second].map(|size| usize::from(*size) + 1);
    let whole = [usize::MAX; 2];

    let plain = run(labels, Simd::Portable, body, whole, &mut Caller::default());
    // The first run fills the cache, and the others read it.
    let mut caller = Caller::with_cache();
    for sizes in [sizes, whole, [1, sizes[0]]] {
        let other = run(labels, Simd::best(), body, sizes, &mut caller);
        assert_eq!(other.outcome.is_ok(), plain.outcome.is_ok(), "{sizes:?}");
        assert!(other.outcome.is_err() || other.sent == plain.sent, "{sizes:?}");
        payloads(labels, &other.sent).iter().for_each(|payload| leaks::check(payload));
    }

    let given = payloads(labels, body);
    let Some(expected) = given.iter().map(|payload| expected_of(payload)).collect::<Option<Vec<_>>>() else { return };
    match plain.outcome {
        Ok(()) => {
            let sent: Vec<_> = payloads(labels, &plain.sent).iter().map(|sent| parse_strictly(sent).unwrap()).collect();
            assert_eq!(sent, expected);
        }
        // Text that is no message, such as a lone string, may be refused too.
        Err(_) if expected.is_empty() || !expected.iter().all(|json| json.is_object() || json.is_array()) => {}
        Err(fault) => assert!(matches!(fault, Unreadable::WrongShape | Unreadable::TooDeep), "{fault}"),
    }
});

struct Run {
    /// All that the client has got, also when the rest was refused.
    sent: Vec<u8>,
    outcome: Result<(), Unreadable>,
}

fn run(labels: Labels<'_>, simd: Simd, mut body: &[u8], mut sizes: [usize; 2], caller: &mut Caller) -> Run {
    let mut filter = Filter::new(labels, simd).unwrap();
    let mut sent = Vec::new();
    while !body.is_empty() {
        let chunk = body.split_off(..sizes[0].min(body.len())).unwrap();
        sizes.reverse();
        match filter.feed(chunk, caller) {
            Ok(out) => sent.extend_from_slice(&out),
            Err(fault) => return Run { sent, outcome: Err(fault) },
        }
    }
    Run { sent, outcome: filter.finish() }
}

/// The texts that a client would hand to its JSON parser.
fn payloads(labels: Labels<'_>, body: &[u8]) -> Vec<Vec<u8>> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let first = body.iter().find(|byte| !b" \t\r\n\xEF\xBB\xBF".contains(byte));
    let is_json = matches!(first, Some(b'{' | b'['));
    if labels.is_event_stream && !is_json { events::data_of(body) } else { vec![body.to_vec()] }
}

/// `None` where the reference has no say.
fn expected_of(payload: &[u8]) -> Option<Value> {
    let mut document = parse_strictly(payload).ok().filter(is_for_the_reference)?;
    reference::filter(&mut document, &mut Caller::default());
    Some(document)
}

fn is_for_the_reference(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().all(is_for_the_reference),
        Value::Object(members) => {
            let is_ambiguous = MEMBERS.split(' ').any(|name| has_lookalike(value, name));
            // The reference knows nothing of notifications.
            let may_be_withheld = value["params"]["uri"].as_str().is_some_and(is_hidden);
            !is_ambiguous && !may_be_withheld && members.values().all(is_for_the_reference)
        }
        _ => true,
    }
}
