//! What the filter must do, said plainly on a `serde_json` tree. The tests and the benchmark compare against it.

use serde_json::Value;

use super::{Audience, Kind};

pub fn filter(document: &mut Value, audience: &mut dyn Audience) {
    if let Value::Array(batch) = document {
        return batch.iter_mut().for_each(|message| filter(message, audience));
    }
    let Some(Value::Object(result)) = document.get_mut("result") else { return };
    for (list, name, kind) in [
        ("tools", "name", Kind::Tool),
        ("prompts", "name", Kind::Prompt),
        ("resources", "uri", Kind::Resource),
        ("resourceTemplates", "uriTemplate", Kind::Resource),
        ("contents", "uri", Kind::Resource),
    ] {
        if let Some(Value::Array(items)) = result.get_mut(list) {
            items.retain(|item| item[name].as_str().is_none_or(|name| audience.sees(kind, name)));
        }
    }
    if let Some(Value::Object(capabilities)) = result.get_mut("capabilities") {
        capabilities.retain(|name, _| audience.is_offered(name));
    }
    if let Some(Value::String(scope)) = result.get_mut("cacheScope") {
        *scope = "private".into();
    }
}
