//! Go templates over a JSON or XML body.

use gotmpl::Template;
use serde_json::{Value, json};

use super::{Format, sprig, xml};

pub fn parse(source: &str) -> Result<Template, String> {
    sprig::install(Template::new("template")).parse(source).map_err(|error| error.to_string())
}

pub fn render(template: &Template, format: Format, mut input: Value) -> Result<Value, String> {
    let mut data = match (input["body"].as_str().unwrap_or_default().trim(), format) {
        ("", _) => json!({}),
        (text, Format::Json) => serde_json::from_str(text).map_err(not_json)?,
        (text, Format::Xml) => xml::to_json(text)?,
    };
    if !data.is_object() {
        data = json!({ "array": data });
    }
    // These come last, so that a caller's body cannot pose as the key's metadata.
    for (name, value) in input["extra"].as_object_mut().into_iter().flatten() {
        data[name] = value.take();
    }
    let rendered = gotmpl::to_value(&data).and_then(|data| template.execute_to_string(&data));
    rendered.map(Value::from).map_err(|error| error.to_string())
}

pub fn not_json(error: serde_json::Error) -> String {
    format!("the body is not JSON: {error}")
}
