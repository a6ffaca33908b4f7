//! What a server's result or notification becomes on its way to the client.

use std::borrow::Cow;

use super::{Failure, Request, names};
use crate::gateway::ApiAccess;
use crate::protocol::mcp::{self, Kind, Object, quoted};

pub fn requires_input(result: &str) -> bool {
    result.contains("input_required")
        && Object::parse(result).is_some_and(|result| result.text("resultType").as_deref() == Some("input_required"))
}

/// Most results pass as they are, unread.
pub fn adapt<'a>(
    request: &Request,
    method: &str,
    json: &'a str,
    is_server_modern: bool,
) -> Result<Cow<'a, str>, Failure> {
    let is_read = method == "resources/read";
    let has_links = request.is_at_hub && memchr::memmem::find(json.as_bytes(), b"\"resource").is_some();
    let is_older = request.is_modern() && !is_server_modern;
    if !(is_read || has_links || is_older) {
        return Ok(json.into());
    }
    let mut result = Object::parse(json).ok_or_else(|| Failure::other("its result is not an object"))?;
    let prefix = if request.is_at_hub { names::prefix(&request.access.api.id, Kind::Resource) } else { String::new() };
    if is_read {
        let is_permitted = |uri: &str| request.access.rules().decide(Kind::Resource, uri).allowed;
        edit_each(&mut result, "contents", |item| is_permitted(&item.text("uri")?).then(|| with_prefix(item, &prefix)));
        if request.is_modern() && !requires_input(json) {
            let lifetime = result.get("ttlMs").unwrap_or("0").to_owned();
            result = result.with("ttlMs", lifetime).with("cacheScope", "\"private\"");
        }
    } else if has_links {
        edit_each(&mut result, "content", |block| Some(with_hub_links(block, &prefix)));
        edit_each(&mut result, "messages", |message| {
            let content = with_hub_links(message.object("content")?, &prefix);
            Some(message.with("content", content).to_json())
        });
    }
    if is_older {
        result.set("resultType", "\"complete\"");
    }
    Ok(result.to_json().into())
}

/// `None` for one that the caller must not or need not hear.
pub fn notification<'a>(
    access: &ApiAccess,
    is_at_hub: bool,
    method: &str,
    mut params: Object<'a>,
) -> Option<Object<'a>> {
    params.remove("_meta");
    match method.strip_prefix("notifications/")? {
        "message" | "elicitation/complete" => Some(params),
        "tools/list_changed" | "prompts/list_changed" | "resources/list_changed" => Some(Object::default()),
        "resources/updated" => {
            let uri = params.text("uri").filter(|uri| access.rules().decide(Kind::Resource, uri).allowed)?;
            let prefix = if is_at_hub { names::prefix(&access.api.id, Kind::Resource) } else { String::new() };
            Some(Object::default().with("uri", quoted(&format!("{prefix}{uri}"))))
        }
        _ => None,
    }
}

/// An item for which `edit` gives `None` is left out.
fn edit_each(result: &mut Object<'_>, member: &str, edit: impl Fn(Object<'_>) -> Option<String>) {
    let Some(list) = result.get(member) else { return result.remove(member) };
    let items: Vec<_> = mcp::items_of(list).into_iter().filter_map(Object::parse).filter_map(edit).collect();
    result.set(member, format!("[{}]", items.join(",")));
}

/// So that the client can read through the hub what a block of content links to.
fn with_hub_links(block: Object<'_>, prefix: &str) -> String {
    match block.text("type").as_deref() {
        Some("resource_link") => with_prefix(block, prefix),
        Some("resource") => {
            let resource = block
                .object("resource")
                .map(|resource| with_prefix(resource, prefix))
                .unwrap_or_else(|| "{}".to_owned());
            block.with("resource", resource).to_json()
        }
        _ => block.to_json(),
    }
}

fn with_prefix(item: Object<'_>, prefix: &str) -> String {
    let uri = quoted(&format!("{prefix}{}", item.text("uri").unwrap_or_default()));
    item.with("uri", uri).to_json()
}
