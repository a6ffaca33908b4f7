//! Whatever the request reader accepts is JSON, and reads the same to `serde_json`.

#![no_main]

use serde::de::IgnoredAny;
use serde_json::Value;
use sluice_fuzz::base::document::{from_json, has_lookalike};
use sluice_fuzz::protocol::mcp::{Call, InvalidRequest, Kind, RpcRequest};

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let tree = from_json(body);
    let mut request = match RpcRequest::parse(body) {
        Ok(request) => request,
        Err((_, fault)) => return assert!(fault != InvalidRequest::Unparsable || tree.is_err()),
    };
    serde_json::from_slice::<IgnoredAny>(body).unwrap();
    let Ok(tree) = tree else { return };

    let messages = tree.as_array().map_or(std::slice::from_ref(&tree), Vec::as_slice);
    assert!(!messages.iter().any(|message| has_lookalike(message, "method")));
    assert!(request.id.is_null() || request.id == tree["id"]);

    // Arguments with two readings are refused only here, and stay unset.
    let _ = request.read_arguments(body, |_| true);
    let calls: Vec<_> = messages.iter().filter(|message| message.get("method").is_some()).collect();
    assert_eq!(request.calls.len(), calls.len());
    for (call, message) in request.calls.iter().zip(calls) {
        compare(call, message);
    }
});

fn compare(call: &Call, message: &Value) {
    let params = &message["params"];
    let method = call.method.to_ascii_lowercase();
    assert_eq!(message["jsonrpc"], "2.0");
    assert_eq!(message["method"], call.method);
    assert!(!has_lookalike(message, "params"));
    assert_eq!(call.targets.to_vec(), targets(&method, params));
    assert_eq!(call.tasks, tasks(&method, params));
    assert!(call.arguments.as_deref().is_none_or(|arguments| *arguments == params["arguments"]));

    let asks_for_task = params.get("task").is_some() || params["_meta"].to_string().contains("/tasks");
    assert!(call.may_start_task || !asks_for_task || method.starts_with("tasks/"));
}

fn targets(method: &str, params: &Value) -> Vec<(Kind, String)> {
    let reference = &params["ref"];
    let (kind, names) = match method {
        "tools/call" => (Kind::Tool, &params["name"]),
        "prompts/get" => (Kind::Prompt, &params["name"]),
        "completion/complete" if reference["type"] == "ref/prompt" => (Kind::Prompt, &reference["name"]),
        "completion/complete" => (Kind::Resource, &reference["uri"]),
        "subscriptions/listen" => (Kind::Resource, &params["notifications"]["resourceSubscriptions"]),
        _ if method.starts_with("resources/") => (Kind::Resource, &params["uri"]),
        _ => return Vec::new(),
    };
    texts(names).into_iter().map(|name| (kind, name)).collect()
}

fn tasks(method: &str, params: &Value) -> Vec<String> {
    match method {
        "subscriptions/listen" => texts(&params["notifications"]["taskIds"]),
        _ if method.starts_with("tasks/") => texts(&params["taskId"]),
        _ => Vec::new(),
    }
}

fn texts(value: &Value) -> Vec<String> {
    match value {
        Value::Null => Vec::new(),
        Value::Array(items) => items.iter().flat_map(texts).collect(),
        text => vec![text.as_str().unwrap().to_owned()],
    }
}
