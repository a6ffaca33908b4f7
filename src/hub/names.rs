//! What the hub calls its servers' tools, prompts and resources.

use std::borrow::Cow;

use crate::base::hash;
use crate::protocol::mcp::Kind;

/// No server's name holds this or ends in a part of it, so a name has one reading.
const SEPARATOR: &str = "__";
const URI_PREFIX: &str = "sluice://";
/// What models accept.
const MAX_LENGTH: usize = 64;
const DIGEST_LENGTH: usize = 8;

/// What comes before the server's own name or URI.
pub fn prefix(server: &str, kind: Kind) -> String {
    if kind == Kind::Resource { format!("{URI_PREFIX}{server}/") } else { format!("{server}{SEPARATOR}") }
}

/// What follows the prefix: the server's own name, or a shortened one.
pub fn fitted<'a>(prefix: &str, kind: Kind, own: &'a str) -> Cow<'a, str> {
    let room = MAX_LENGTH - prefix.len().min(MAX_LENGTH / 2);
    // A name that merely looks shortened is shortened too, or it could stand for another.
    if kind == Kind::Resource || (own.len() <= room && !is_shortened(prefix, own)) {
        return own.into();
    }
    let plain =
        own.bytes().map(|byte| if byte.is_ascii_alphanumeric() || byte == b'-' { char::from(byte) } else { '_' });
    let start: String = plain.take(room - DIGEST_LENGTH - 1).collect();
    format!("{start}_{}", &hash::short(own)[..DIGEST_LENGTH]).into()
}

pub fn is_shortened(prefix: &str, name: &str) -> bool {
    let is_digest = |digest: &str| digest.len() == DIGEST_LENGTH && digest.bytes().all(|byte| byte.is_ascii_hexdigit());
    prefix.len() + name.len() == MAX_LENGTH && name.rsplit_once('_').is_some_and(|(_, digest)| is_digest(digest))
}

/// The server, and what follows its prefix.
pub fn split(kind: Kind, name: &str) -> Option<(&str, &str)> {
    let parts = if kind == Kind::Resource {
        name.strip_prefix(URI_PREFIX)?.split_once('/')
    } else {
        name.split_once(SEPARATOR)
    };
    parts.filter(|(_, own)| !own.is_empty())
}
