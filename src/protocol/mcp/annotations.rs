//! What a server says of its own tools.

use std::collections::HashSet;

use super::json::{Json, Member};

/// The names of the tools whose `readOnlyHint` is true.
pub type ReadOnlyTools = HashSet<String>;

/// `tool` is its definition. A hint that has more than one reading does not count.
pub fn is_read_only(tool: &[u8]) -> bool {
    let hint = || {
        let [Member::Present(annotations)] = Json(str::from_utf8(tool.trim_ascii()).ok()?).members(["annotations"])?
        else {
            return None;
        };
        annotations.members(["readOnlyHint"])
    };
    matches!(hint(), Some([Member::Present(Json("true"))]))
}
