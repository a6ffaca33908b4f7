//! JSON that is checked here and acted on elsewhere, and so must have only one reading.

use serde::de::Error;
use serde_json::Value;

use super::tree::Tree;
use super::{MAX_VALUES, check_values, without_lone_surrogates};

/// Refuses a repeated member, of which some readers take the first and some the last.
pub fn parse_strictly(bytes: &[u8]) -> serde_json::Result<Value> {
    check_values(bytes, MAX_VALUES).map_err(Error::custom)?;
    Tree { refuses_repeats: true }.read(&without_lone_surrogates(bytes))
}

/// Whether some JSON reader would take the member `key` for `name`.
///
/// Go matches members in any letter case, by Unicode's folding, and readers in C stop at a NUL.
pub fn reads_as(key: &str, name: &str) -> bool {
    let fold = |c: char| match c {
        _ if c.is_ascii() => c.to_ascii_lowercase(),
        '\u{17f}' => 's',
        _ => c.to_lowercase().next().unwrap_or(c),
    };
    if key.is_ascii() && name.is_ascii() {
        let (start, rest) = key.split_at(name.len().min(key.len()));
        return start.eq_ignore_ascii_case(name) && !start.contains('\0') && matches!(rest.as_bytes(), [] | [0, ..]);
    }
    (key.len() >= name.len() || !name.is_ascii())
        && key.chars().take_while(|c| *c != '\0').map(fold).eq(name.chars().map(fold))
}

/// Whether `object` has a member that is not spelt `name`, and could be taken for it.
pub fn has_lookalike(object: &Value, name: &str) -> bool {
    object.as_object().is_some_and(|members| members.keys().any(|key| key != name && reads_as(key, name)))
}
