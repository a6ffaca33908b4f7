//! A document is the same in any encoding and to every reader here, and loses nothing when it is read and written.

#![no_main]

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sluice_fuzz::base::document::{self, Extent, Rest};

/// One field of each sort that stored documents have.
#[derive(Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
struct Sample {
    name: String,
    on: bool,
    port: u16,
    count: i64,
    rate: f64,
    tags: Vec<String>,
    limit: Option<Box<Sample>>,
    children: Vec<Sample>,
    rights: BTreeMap<String, Sample>,
    meta: Value,
    #[serde(rename = "$rest")]
    rest: Rest,
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let parsed = document::parse(bytes);
    if let Ok(strict) = document::parse_strictly(bytes) {
        assert_eq!(parsed.as_ref(), Ok(&strict));
        check_extent(bytes, &strict);
    }
    let Ok(parsed) = parsed else { return };
    check_encodings(&parsed);
    check_view(&parsed);
    check_changes(&parsed[0], &parsed[1]);
});

fn check_extent(bytes: &[u8], parsed: &Value) {
    let estimate = Extent::of(bytes);
    let built = extent_of(parsed);
    assert!(estimate.values >= built.values);
    assert_eq!(estimate.depth, built.depth);
}

fn extent_of(value: &Value) -> Extent {
    let inner: Vec<_> = match value {
        Value::Array(items) => items.iter().map(extent_of).collect(),
        Value::Object(members) => members.values().map(extent_of).collect(),
        _ => return Extent { values: 1, depth: 0 },
    };
    let values = inner.iter().map(|extent| extent.values).sum::<usize>();
    let depth = inner.iter().map(|extent| extent.depth).max().unwrap_or(0);
    Extent { values: values + 1, depth: depth + 1 }
}

fn check_encodings(parsed: &Value) {
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}{parsed}");
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let files: [Vec<u8>; 3] = [text.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
        for file in files {
            assert_eq!(document::parse(&file).as_ref(), Ok(parsed));
        }
    }
}

fn check_view(parsed: &Value) {
    let Ok((view, unread)) = document::read_noting::<Sample>(parsed) else { return };
    unread.warnings(&["a.b"]);
    assert_eq!(&view.meta, document::member(parsed, "meta").unwrap_or_default());
    let written = document::write(&view);
    assert_eq!(document::read(&written), Ok(view));
}

fn check_changes(before: &Value, after: &Value) {
    let mut target = before.clone();
    document::apply_changes(before, after, &mut target);
    assert_eq!(&target, after);
}
