//! A mock response from what an OpenAPI document says of an operation's responses.

use serde_json::{Value, json};

use crate::base::document;
use crate::traffic::openapi::resolve;

/// Where a schema that refers to itself is cut off.
const MAX_DEPTH: usize = 6;
/// Where any example that is made up from a schema is.
const MAX_SIZE: usize = 256 << 10;

/// The fields of a mock's row. Zero and empty arguments stand for the first that there is.
pub fn response(
    document: &Value,
    operation: &Value,
    code: u16,
    media_type: &str,
    name: &str,
) -> Option<[(&'static str, Value); 3]> {
    let responses = operation["responses"].as_object()?;
    let code = if code == 0 { responses.keys().filter_map(|code| code.parse().ok()).min()? } else { code };
    let response = resolve(document, responses.get(&code.to_string())?);

    let header = |(name, header): (&String, &Value)| {
        (
            name.clone(),
            document::as_text(&example(document, resolve(document, header), "").unwrap_or_default()).into_owned(),
        )
    };
    let mut headers: Value = response["headers"].as_object().into_iter().flatten().map(header).collect();
    let mut body = Value::Null;
    if let Some(contents) = response["content"].as_object().filter(|contents| !contents.is_empty()) {
        let usual = || contents.get_key_value("application/json").or_else(|| contents.iter().next());
        let (media_type, content) = if media_type.is_empty() { usual() } else { contents.get_key_value(media_type) }?;
        let example = example(document, content, name)?;
        body =
            if media_type.contains("json") { example.to_string().into() } else { document::as_text(&example).into() };
        headers["Content-Type"] = media_type.as_str().into();
    }
    Some([("code", code.into()), ("headers", headers), ("body", body)])
}

fn example(document: &Value, holder: &Value, name: &str) -> Option<Value> {
    let named = holder["examples"].as_object().into_iter().flatten().find(|(own, _)| name.is_empty() || *own == name);
    let unnamed =
        || holder.get("example").cloned().unwrap_or_else(|| invent(document, &holder["schema"], 0, &mut { MAX_SIZE }));
    named.map(|(_, example)| resolve(document, example)["value"].clone()).or_else(|| name.is_empty().then(unnamed))
}

/// Takes about the example's size from `room`, and adds no member once that is used up.
fn invent(document: &Value, schema: &Value, depth: usize, room: &mut usize) -> Value {
    let schema = resolve(document, schema);
    if let Some(given) =
        [&schema["example"], &schema["default"], &schema["enum"][0]].into_iter().find(|given| !given.is_null())
    {
        *room = room.saturating_sub(given.to_string().len());
        return given.clone();
    }
    match schema["type"].as_str() {
        _ if depth > MAX_DEPTH => Value::Null,
        Some("string") => "string".into(),
        Some("integer" | "number") => 0.into(),
        Some("boolean") => true.into(),
        Some("array") => json!([invent(document, &schema["items"], depth + 1, room)]),
        _ => {
            let mut members = json!({});
            for (name, property) in schema["properties"].as_object().into_iter().flatten() {
                let Some(left) = room.checked_sub(name.len() + r#""":"string","#.len()) else { break };
                *room = left;
                members[name] = invent(document, property, depth + 1, room);
            }
            members
        }
    }
}
