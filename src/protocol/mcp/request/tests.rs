use serde_json::{Value, json};

use super::*;

fn parse(members: &str) -> Result<RpcRequest, InvalidRequest> {
    RpcRequest::parse(format!(r#"{{"jsonrpc":"2.0","id":7,{members}}}"#).as_bytes()).map_err(|(_, fault)| fault)
}

#[test]
fn finds_every_name_that_a_call_mentions() {
    use Kind::*;
    for (method, params, expected) in [
        ("tools/call", json!({"arguments": {"name": "x"}, "name": "a"}), vec![(Tool, "a")]),
        ("Tools/Call", json!({"name": "a"}), vec![(Tool, "a")]),
        ("prompts/get", json!({"name": "a"}), vec![(Prompt, "a")]),
        ("resources/subscribe", json!({"uri": "a"}), vec![(Resource, "a")]),
        ("resources/directory/read", json!({"uri": "a"}), vec![(Resource, "a")]),
        ("completion/complete", json!({"ref": {"type": "ref/resource", "uri": "a"}}), vec![(Resource, "a")]),
        (
            "subscriptions/listen",
            json!({"notifications": {"resourceSubscriptions": ["a", "b"]}}),
            vec![(Resource, "a"), (Resource, "b")],
        ),
        ("resources/list", json!({}), vec![]),
    ] {
        let request = parse(&format!(r#""method":"{method}","params":{params}"#)).unwrap();
        let targets: Vec<_> = request.calls[0].targets.iter().map(|(kind, name)| (*kind, name.as_str())).collect();
        assert_eq!((targets, request.id.clone()), (expected, json!(7)));
    }
}

#[test]
fn refuses_a_body_with_two_readings() {
    for (members, member) in [
        (r#""method":"ping","method":"tools/call""#, "method"),
        (r#""result":{},"METHOD":"tools/call""#, "method"),
        (r#""method":"tools/call","params":{"name":"a"},"paramſ":{"name":"b"}"#, "params"),
        (r#""method":"tools/call","params":{"name":"a","n\u0061me":"b"}"#, "name"),
        (r#""method":"tools/call","params":{"name\u0000":"b","name":"a"}"#, "name"),
        (r#""method":"completion/complete","params":{"ref":{"type":"ref/prompt","Type":"x"}}"#, "type"),
    ] {
        assert_eq!(parse(members).unwrap_err(), InvalidRequest::Ambiguous(member));
    }
    assert!(parse(r#""method":"tools/call","params":{"name":"a","arguments":{"x":1,"x":2,"X":3}}"#).is_ok());
}

#[test]
fn states_its_limits() {
    assert_eq!(
        parse(&format!(r#""method":"a","params":{}{}"#, "[".repeat(200), "]".repeat(200))).unwrap_err(),
        InvalidRequest::TooDeep
    );
    for size in [0, MAX_BATCH + 1] {
        let batch = Value::from(vec![json!({"jsonrpc": "2.0", "method": "ping"}); size]).to_string();
        assert_eq!(RpcRequest::parse(batch.as_bytes()).unwrap_err().1, InvalidRequest::BatchSize);
    }
}

#[test]
fn headers_must_agree_with_the_body() {
    let request = parse(r#""method":"tools/call","params":{"name":"é"}"#).unwrap();
    let check = |name: &'static str, value: &str| {
        request.check_headers(&HeaderMap::from_iter([(http::HeaderName::from_static(name), value.parse().unwrap())]))
    };
    assert_eq!(check("mcp-method", "tools/call").and(check("mcp-name", "=?base64?w6k=?=")), Ok(()));
    assert_eq!(check("mcp-method", "ping"), Err(InvalidRequest::HeaderMismatch("Mcp-Method")));
    assert_eq!(check("mcp-name", "=?base64?!?="), Err(InvalidRequest::HeaderMismatch("Mcp-Name")));
}

#[test]
fn whatever_is_accepted_reads_the_same_to_serde_json() {
    let mut random = fastrand::Rng::with_seed(3);
    let sound = br#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"a":[{"name":1}],"name":"x\u00e9y"}}"#;
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut body = sound.to_vec();
        let place = random.usize(..body.len());
        match random.u8(..3) {
            0 => drop(body.remove(place)),
            1 => body.insert(place, random.u8(..)),
            _ => body[place] = random.choice(*b"{}[]\",:\\ 0e\0").unwrap(),
        }
        if let (Ok(request), Ok(reference)) = (RpcRequest::parse(&body), serde_json::from_slice::<Value>(&body)) {
            accepted += 1;
            assert_eq!(request.calls[0].method, reference["method"]);
            assert!(request.calls[0].targets.iter().all(|(_, name)| *name == reference["params"]["name"]));
        }
    }
    assert!(accepted > 1000);
}

#[test]
fn any_valid_json_passes_where_nothing_depends_on_it() {
    for value in [r#""cut \ud83d""#, r#""\ude00""#, "1e400", "123456789012345678901234567890", r#"{"\ud83d":-0}"#] {
        let body = format!(
            r#"{{"jsonrpc":"2.0","\ud83d":1,"method":"tools/call","params":{{"arguments":[{value}],"name":"a"}}}}"#
        );
        let request = RpcRequest::parse(body.as_bytes()).unwrap();
        assert_eq!(request.calls[0].arguments_in(body.as_bytes()).unwrap(), format!("[{value}]").as_bytes());
    }
    assert_eq!(
        parse(r#""method":"tools/call","params":{"name":"a\ud83d"}"#).unwrap_err(),
        InvalidRequest::MissingParameter("name")
    );
    let long = format!(r#""method":"tools/call","params":{{"name":"{}"}}"#, "a".repeat(MAX_NAME_LENGTH + 1));
    assert_eq!(parse(&long).unwrap_err(), InvalidRequest::NamesTooLarge);
}
