use serde::{Deserialize, Serialize};
use serde_json::json;

use super::*;

#[derive(Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
struct Sample {
    name: String,
    port: u16,
    tags: Vec<String>,
    children: Vec<Sample>,
    #[serde(rename = "$rest")]
    rest: Rest,
}

#[test]
fn reads_every_encoding_alike() {
    let text = "{\r\n\"name\": \"caf\u{e9} \u{1F30A}\"}\r\n";
    let utf16 = |bom: &str, unit: fn(u16) -> [u8; 2]| format!("{bom}{text}").encode_utf16().flat_map(unit).collect();
    let files: [Vec<u8>; 6] = [
        text.into(),
        format!("\u{feff}{text}").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        utf16("", u16::to_be_bytes),
    ];
    for file in files {
        assert_eq!(parse(&file), Ok(json!({"name": "caf\u{e9} \u{1F30A}"})));
    }
}

#[test]
fn takes_null_for_absent_and_names_in_any_case() {
    let sample: Sample =
        read(&json!({"name": "a", "NAME": "b", "Port": 80.0, "tags": [null], "children": null})).unwrap();
    assert_eq!(sample, Sample { name: "b".into(), port: 80, tags: vec![String::new()], ..Sample::default() });
}

#[test]
fn names_the_field_and_the_expected_kind_but_not_the_value() {
    let error = |document| read::<Sample>(&document).unwrap_err().to_string();
    assert_eq!(
        error(json!({"children": [{}, {"tags": "hunter2"}]})),
        "children[1].tags: expected a list, found a string"
    );
    assert_eq!(error(json!({"port": 1.5})), "port: expected a whole number, found a fraction");
    assert!(error(json!({"port": 70000})).starts_with("port: "));
    assert_eq!(error(json!([])), "expected an object, found a list");
}

#[test]
fn keeps_unknown_members_through_a_read_and_a_write() {
    let sample: Sample = read(&json!({"children": [{"mine": {"a": [1]}}], "$rest": {"port": 1}})).unwrap();
    let written = write(&sample);
    assert_eq!((&written["children"][0]["mine"], &written["port"]), (&json!({"a": [1]}), &json!(0)));
}

#[test]
fn notes_only_unknown_settings_that_are_switched_on() {
    let document = json!({
        "on": true, "off": false, "blank": {"list": [], "timeout": "0s", "cache_disabled": true},
        "cors": {"enable": false, "origins": ["*"]}, "domain": "a", "domain_disabled": true,
        "children": [{"guard": [{"path": "/a"}]}],
    });
    let unread = || read_noting::<Sample>(&document).unwrap().1;
    assert_eq!(unread().judge(&[], &[]).unwrap(), ["on", "children[0].guard"].map(Invalid::ignored));
    assert_eq!(unread().judge(&["uard"], &["on"]).unwrap(), [Invalid::ignored("children[0].guard")]);
    assert_eq!(unread().judge(&["GUARD"], &[]).unwrap_err().field, "children[0].guard");
}

#[test]
fn never_panics_on_random_bytes() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let bytes: Vec<u8> =
            (0..random.usize(..12)).map(|_| random.choice(*b"\0\xff\xfe\xd8{}[]\"a:1").unwrap()).collect();
        if let Ok(document) = parse(&bytes) {
            assert_eq!(read::<Sample>(&document).is_ok(), document.is_object());
        }
    }
}

#[test]
fn changes_are_applied_beside_those_of_another_writer() {
    let before = json!({"alias": "a", "meta": {"n": 1, "gone": 1}, "rate": 1});
    let after = json!({"alias": "a", "meta": {"n": 2}, "rate": 1, "tags": ["t"]});
    let mut current = json!({"is_inactive": true, "meta": {"n": 1, "gone": 1, "theirs": 1}, "rate": 5});
    apply_changes(&before, &after, &mut current);
    assert_eq!(current, json!({"is_inactive": true, "meta": {"n": 2, "theirs": 1}, "rate": 5, "tags": ["t"]}));
}

#[test]
fn numbers_are_the_same_by_value() {
    let same = |a: &str, b: &str| same_value(&parse(a.as_bytes()).unwrap(), &parse(b.as_bytes()).unwrap());
    assert!(same(r#"{"a":[1.0,1e2],"b":18446744073709551615}"#, r#"{"b":18446744073709552000,"a":[1,100]}"#));
    assert!(
        !same("[1]", "[1.5]")
            && !same("[1]", "[1,1]")
            && !same(r#"{"a":1}"#, r#"{"a":"1"}"#)
            && !same("{}", r#"{"a":null}"#)
    );
}

#[test]
fn a_string_is_never_read_as_more_json() {
    let document = json!({"mine": {"$serde_json::private::RawValue": "[1]"}});
    let text = document.to_string();
    assert_eq!(parse(text.as_bytes()).unwrap(), document);
    assert_eq!(parse_strictly(text.as_bytes()).unwrap(), document);
    assert_eq!(from_json(&text).unwrap(), document);
    let problem = read::<Sample>(&document).unwrap_err().problem;
    assert_eq!(problem, "the name '$serde_json::private::RawValue' is reserved");
}

#[test]
fn data_cannot_pose_as_the_unknown_members() {
    let document = json!({"a": {"$rest": {"b": 1}}});
    let refusal = |field| Invalid::new(field, "the name '$rest' is reserved");
    assert_eq!(read::<Rest>(&document).map(|data| write(&data)), Err(refusal("a")));
    assert_eq!(read::<Rest>(&document["a"]).map(|data| write(&data)), Err(refusal("")));
}
