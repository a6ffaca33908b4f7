//! References such as `$tyk_meta.user` in a template's own text.

use serde_json::Value;

/// Runs on parsed text, and in one pass, so that a variable's value is never read as a template or a reference.
pub fn fill(mut text: &str, variables: &Value, out: &mut String) {
    while let Some(start) = text.find('$') {
        let rest = text[start + 1..].trim_start_matches(is_in_name);
        let reference = &text[start..text.len() - rest.len()];
        out.push_str(&text[..start]);
        out.push_str(variables[reference].as_str().unwrap_or(reference));
        text = rest;
    }
    out.push_str(text);
}

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_-.".contains(c)
}
