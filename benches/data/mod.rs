//! Lists of tools shaped like a real server's: about 1.1 KB each, mostly schema.

use fastrand::Rng;
use serde_json::{Map, Value, json};

/// A read-only key's rules, which keep about half of the tools.
pub const ALLOWED: [&str; 3] = ["get_.*", "list_.*", "search_.*"];
pub const BLOCKED: [&str; 1] = [".*secret.*"];

const VERBS: [&str; 6] = ["get", "list", "search", "create", "update", "delete"];
const WORDS: [&str; 16] = [
    "issue", "branch", "owner", "page", "the", "of", "comment", "label", "to", "review", "number", "filter", "with",
    "commit", "secret", "workflow",
];

/// A `tools/list` response, piece by piece.
pub fn list(tools: usize) -> impl Iterator<Item = String> {
    let mut random = Rng::with_seed(7);
    let items =
        (0..tools).map(move |index| format!("{}{}", if index == 0 { "" } else { "," }, tool(&mut random, index)));
    [r#"{"jsonrpc":"2.0","id":7,"result":{"tools":["#.to_owned()].into_iter().chain(items).chain(["]}}".to_owned()])
}

fn word(random: &mut Rng) -> &'static str {
    WORDS[random.usize(..WORDS.len())]
}

fn prose(random: &mut Rng, most_words: usize) -> String {
    let text = (0..random.usize(3..most_words)).map(|_| word(random)).collect::<Vec<_>>().join(" ");
    if random.u8(..8) == 0 { format!("{text}.\nFor example \"{}\".", word(random)) } else { text }
}

fn tool(random: &mut Rng, index: usize) -> Value {
    let mut properties = Map::new();
    for number in 0..random.usize(2..11) {
        let property = match random.u8(..6) {
            0 => json!({ "description": prose(random, 16), "maximum": 100, "minimum": 1, "type": "number" }),
            1 => {
                json!({ "description": prose(random, 16), "enum": [word(random), word(random), word(random)], "type": "string" })
            }
            2 => json!({ "description": prose(random, 16), "items": { "type": "string" }, "type": "array" }),
            _ => json!({ "description": prose(random, 16), "type": "string" }),
        };
        properties.insert(format!("{}_{number}", word(random)), property);
    }
    let required: Vec<_> = properties.keys().take(2).cloned().collect();
    json!({
        "annotations": { "idempotentHint": random.bool(), "readOnlyHint": random.bool(), "title": prose(random, 6) },
        "description": prose(random, 50),
        "inputSchema": { "properties": properties, "required": required, "type": "object" },
        "name": format!("{}_{}_{index}", VERBS[random.usize(..VERBS.len())], word(random)),
    })
}
