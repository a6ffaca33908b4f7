//! XML as templates see it: an attribute is `-name`, text beside elements is `#text`, and repeated elements are a list.

use roxmltree::{Document, Node};
use serde_json::{Map, Value, json};

/// A document with a DTD is refused, so no entity is ever expanded.
pub fn to_json(text: &str) -> Result<Value, String> {
    let document = Document::parse(text).map_err(|error| format!("the body is not XML: {error}"))?;
    let root = document.root_element();
    Ok(json!({ root.tag_name().name(): element(root) }))
}

fn element(node: Node<'_, '_>) -> Value {
    let mut members: Map<_, _> =
        node.attributes().map(|attribute| (format!("-{}", attribute.name()), attribute.value().into())).collect();
    for child in node.children().filter(Node::is_element) {
        match members.entry(child.tag_name().name()).or_insert(Value::Null) {
            slot @ Value::Null => *slot = element(child),
            Value::Array(earlier) => earlier.push(element(child)),
            slot => *slot = json!([slot.take(), element(child)]),
        }
    }
    let text: String = node.children().filter(Node::is_text).filter_map(|child| child.text()).collect();
    if members.is_empty() {
        return text.trim().into();
    }
    members.extend((!text.trim().is_empty()).then(|| ("#text".to_owned(), text.trim().into())));
    members.into()
}

pub fn from_json(value: &Value) -> Result<String, String> {
    let mut out = String::new();
    match value.as_object().filter(|members| members.len() == 1).and_then(|members| members.iter().next()) {
        Some((name, only)) if only.as_array().is_none_or(|items| items.iter().all(Value::is_object)) => {
            write(name, only, &mut out)
        }
        _ => write("doc", value, &mut out),
    }?;
    Ok(out)
}

fn write(name: &str, value: &Value, out: &mut String) -> Result<(), String> {
    if let Value::Array(items) = value {
        if items.is_empty() {
            return write(name, &Value::Null, out);
        }
        return items.iter().try_for_each(|item| write(name, item, out));
    }
    let members = || value.as_object().into_iter().flatten();
    *out += &format!("<{}", checked(name)?);
    for (attribute, value) in members().filter_map(|(name, value)| Some((name.strip_prefix('-')?, value))) {
        *out += &format!(" {}=\"{}\"", checked(attribute)?, escaped(value));
    }
    let text = escaped(if value.is_object() { &value["#text"] } else { value });
    let mut children = members().filter(|(name, _)| !name.starts_with(['-', '#'])).peekable();
    if text.is_empty() && children.peek().is_none() {
        *out += "/>";
        return Ok(());
    }
    *out += &format!(">{text}");
    children.try_for_each(|(name, value)| write(name, value, out))?;
    *out += &format!("</{name}>");
    Ok(())
}

fn checked(name: &str) -> Result<&str, &'static str> {
    let is_name = !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-.:".contains(c));
    is_name.then_some(name).ok_or("a member's name cannot be an XML name")
}

fn escaped(value: &Value) -> String {
    gotmpl::html_escape(&crate::base::document::as_text(value))
}
