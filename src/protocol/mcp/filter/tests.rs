use std::io::Write;

use fastrand::Rng;
use serde_json::{Map, Value, json};

use super::*;
use crate::protocol::mcp::RuleSet;

const JSON: Labels = Labels { is_event_stream: false, is_error: false, content_encoding: b"" };
const SSE: Labels = Labels { is_event_stream: true, ..JSON };

/// Hides every primitive whose name holds `SECRET`.
fn secrets() -> RuleSet {
    let mut set = RuleSet::default();
    for kind in [Kind::Tool, Kind::Prompt, Kind::Resource] {
        set.set(kind, &[], &["(?s).*SECRET.*".into()]).unwrap();
    }
    set
}

/// Runs every SIMD path, which must agree. Returns all that a client would have been sent.
fn run<'a>(
    labels: Labels,
    key: &RuleSet,
    chunks: impl Iterator<Item = &'a [u8]> + Clone,
) -> (Vec<u8>, Result<(), Unreadable>) {
    let mut runs = Simd::all().map(|simd| {
        let mut sent = Vec::new();
        let mut rules = Rules { definition: RuleSet::NONE, key, pins: None, read_only_tools: None };
        let outcome = Filter::new(labels, simd).and_then(|mut filter| {
            for chunk in chunks.clone() {
                sent.extend_from_slice(&filter.feed(chunk, &mut rules)?);
            }
            filter.finish()
        });
        (sent, outcome)
    });
    let portable = runs.next().unwrap();
    runs.for_each(|other| assert_eq!(portable, other));
    portable
}

/// Filters `body` whole and byte by byte, which must agree.
fn filtered(labels: Labels, body: impl AsRef<[u8]>) -> Result<String, Unreadable> {
    let [whole, trickled] = [usize::MAX, 1].map(|size| {
        let (sent, outcome) = run(labels, &secrets(), body.as_ref().chunks(size));
        outcome.map(|()| String::from_utf8(sent).unwrap())
    });
    assert_eq!(whole, trickled);
    whole
}

fn list(items: &str) -> String {
    format!(r#"{{"id":1,"result":{{"tools":[{items}]}}}}"#)
}

struct Generator(Rng);

impl Generator {
    fn text(&mut self) -> String {
        let pieces =
            ["a", "b", "\"", "\\", "\\\\", "{", "}", "[", "]", ",", ":", " ", "\n", "é", "🌊", "name", "\"}]}}", "/"];
        let length = if self.0.u8(..10) == 0 { 90 } else { 6 };
        (0..self.0.usize(..length)).map(|_| self.0.choice(pieces).unwrap()).collect()
    }

    fn value(&mut self, depth: u32) -> Value {
        match self.0.u8(..if depth == 0 { 5 } else { 8 }) {
            0 => self.0.choice([json!(null), json!(true), json!(false), json!(0), json!(-1.5e-7)]).unwrap(),
            1 => self.0.i64(..).into(),
            2..5 => self.text().into(),
            5 => (0..self.0.u8(..4)).map(|_| self.value(depth - 1)).collect(),
            _ => self.object(&["name", "tools", "result", "uri", "x", "cacheScope"], depth - 1).into(),
        }
    }

    fn object(&mut self, keys: &[&str], depth: u32) -> Map<String, Value> {
        (0..self.0.u8(..4)).map(|_| (self.0.choice(keys).unwrap().to_string(), self.value(depth))).collect()
    }

    fn shuffled(&mut self, members: Map<String, Value>) -> Value {
        let mut members: Vec<_> = members.into_iter().collect();
        self.0.shuffle(&mut members);
        Value::Object(members.into_iter().collect())
    }

    fn item(&mut self, name_member: &str) -> Value {
        let mut item = self.object(&["description", "inputSchema", "title", "annotations"], 3);
        let name = match self.0.u8(..12) {
            0 => return self.value(1),
            1 => self.value(1),
            2..7 => format!("{}SECRET", self.0.choice(["a", "b", "é"]).unwrap()).into(),
            _ => self.text().into(),
        };
        item.insert(name_member.into(), name);
        self.shuffled(item)
    }

    fn message(&mut self) -> Value {
        let lists =
            [("tools", "name"), ("prompts", "name"), ("resources", "uri"), ("resourceTemplates", "uriTemplate")];
        let (list, name_member) = self.0.choice(lists).unwrap();
        let mut result = self.object(&["nextCursor", "_meta", "cacheScope"], 2);
        result.insert(list.into(), (0..self.0.u8(..8)).map(|_| self.item(name_member)).collect());
        if self.0.u8(..4) == 0 {
            result.insert("capabilities".into(), self.object(&["tools", "prompts", "logging"], 2).into());
        }
        let mut message = self.object(&["id", "jsonrpc", "extra"], 2);
        message.insert("result".into(), self.shuffled(result));
        self.shuffled(message)
    }

    fn document(&mut self) -> Value {
        if self.0.u8(..5) == 0 { (0..self.0.u8(..3)).map(|_| self.message()).collect() } else { self.message() }
    }

    fn rules(&mut self) -> RuleSet {
        let mut set = RuleSet::default();
        for kind in [Kind::Method, Kind::Tool, Kind::Prompt, Kind::Resource] {
            let patterns = ["a.*", ".*SECRET", ".*b", "prompts/.*", "(?s).*", r"\W*"];
            let [allowed, blocked] = [(); 2]
                .map(|()| (0..self.0.u8(..2)).map(|_| self.0.choice(patterns).unwrap().to_owned()).collect::<Vec<_>>());
            set.set(kind, &allowed, &blocked).unwrap();
        }
        set
    }

    /// Writes a value with any white space and, now and then, needless escapes.
    fn spell(&mut self, value: &Value, out: &mut String) {
        let blank = |generator: &mut Self| {
            if generator.0.u8(..6) == 0 { [" ", "\n", "\t \n"][generator.0.usize(..3)] } else { "" }
        };
        out.push_str(blank(self));
        let mut separator = "";
        match value {
            Value::Array(items) => {
                out.push('[');
                for item in items {
                    out.push_str(std::mem::replace(&mut separator, ","));
                    self.spell(item, out);
                }
                out.extend([blank(self), "]"]);
            }
            Value::Object(members) => {
                out.push('{');
                for (key, member) in members {
                    out.push_str(std::mem::replace(&mut separator, ","));
                    self.spell(&key.as_str().into(), out);
                    out.push(':');
                    self.spell(member, out);
                }
                out.extend([blank(self), "}"]);
            }
            Value::String(_) if self.0.u8(..8) == 0 => out.push_str(&value.to_string().replace('m', "\\u006d")),
            _ => out.push_str(&value.to_string()),
        }
        out.push_str(blank(self));
    }

    fn chunks<'a>(&mut self, mut body: &'a [u8]) -> Vec<&'a [u8]> {
        let most = self.0.choice([2, 9, 70, 200, 5000]).unwrap();
        std::iter::from_fn(|| {
            (!body.is_empty()).then(|| body.split_off(..self.0.usize(..most).min(body.len())).unwrap())
        })
        .collect()
    }

    fn as_event(&mut self, text: &str) -> String {
        let ending = self.0.choice(["\n", "\r\n", "\r"]).unwrap();
        let field = self.0.choice(["data:", "data: "]).unwrap();
        let line = |line| {
            format!(
                "{field}{line}{ending}{}",
                if self.0.u8(..9) == 0 { format!("id: 1{ending}") } else { String::new() }
            )
        };
        format!(": hello{ending}event: message{ending}{}{ending}", text.split('\n').map(line).collect::<String>())
    }
}

fn event_data(stream: &[u8]) -> Vec<u8> {
    let lines = stream.split(|byte| matches!(byte, b'\r' | b'\n'));
    lines.filter_map(|line| line.strip_prefix(b"data:")).collect::<Vec<_>>().join(&b'\n')
}

#[test]
fn agrees_with_the_reference_for_any_list_rules_and_chunking() {
    for seed in 0..1200 {
        let mut generator = Generator(Rng::with_seed(seed));
        let mut document = generator.document();
        let key = generator.rules();
        let mut text = String::new();
        generator.spell(&document, &mut text);
        reference::filter(
            &mut document,
            &mut Rules { definition: RuleSet::NONE, key: &key, pins: None, read_only_tools: None },
        );

        for (labels, body) in [(SSE, generator.as_event(&text)), (JSON, text)] {
            let (sent, outcome) = run(labels, &key, generator.chunks(body.as_bytes()).into_iter());
            let sent = if labels.is_event_stream { event_data(&sent) } else { sent };
            assert_eq!(outcome, Ok(()), "seed {seed}");
            assert_eq!(serde_json::from_slice::<Value>(&sent).unwrap(), document, "seed {seed}");
        }
    }
}

#[test]
fn damaged_input_neither_panics_nor_leaks() {
    let key = secrets();
    let mut refused = 0;
    let secrets_in = |bytes: &[u8]| memchr::memmem::find_iter(bytes, "SECRET").count();
    for seed in 0..6000 {
        let mut generator = Generator(Rng::with_seed(seed));
        let mut text = String::new();
        let document = generator.document();
        generator.spell(&document, &mut text);
        let mut body = text.into_bytes();
        let random = &mut generator.0;
        let container = random.usize(..body.len());
        let byte = random.choice(*b"{}[]\"\\,: x1\0\n").unwrap();
        match random.u8(..4) {
            0 => body.truncate(container),
            1 => drop(body.remove(container)),
            2 => body.insert(container, byte),
            _ => body[container] = byte,
        }

        let (sent, outcome) = run(JSON, &key, generator.chunks(&body).into_iter());
        match serde_json::from_slice::<Value>(&body) {
            // Damage can leave another sound document, such as one whose item has lost its name.
            Ok(mut expected) if outcome.is_ok() => {
                reference::filter(
                    &mut expected,
                    &mut Rules { definition: RuleSet::NONE, key: &key, pins: None, read_only_tools: None },
                );
                assert_eq!(serde_json::from_slice::<Value>(&sent).unwrap(), expected, "seed {seed}");
            }
            parsed => {
                assert_eq!(secrets_in(&sent), 0, "seed {seed}");
                // An escape in a string that decides nothing is the client's to judge.
                let is_tolerated = |error: serde_json::Error| {
                    ["escape", "unicode", "range"].iter().any(|word| error.to_string().contains(word))
                };
                assert!(outcome.is_err() || !body.contains(&b'{') || parsed.is_err_and(is_tolerated), "seed {seed}");
                refused += 1;
            }
        }
    }
    assert!(refused > 3000);
}

#[test]
fn keeps_the_upstreams_own_bytes() {
    let kept = r#" {"name" : "a","n":9007199254740993,"x":1.50,"s":"\u00e9 <é>"} "#;
    assert_eq!(filtered(JSON, list(&format!(r#"{{"name":"SECRET"}},{kept},{{"name":"SECRET"}}"#))), Ok(list(kept)));
}

#[test]
fn reads_members_as_go_clients_do() {
    assert_eq!(filtered(JSON, r#"{"Result":{"toolſ":[{"NAME":"SECRET"}]}}"#).unwrap(), r#"{"Result":{"toolſ":[]}}"#);
}

#[test]
fn refuses_what_it_cannot_read_for_certain() {
    use Unreadable::*;
    for (body, reason) in [
        (list(r#"{"name":"a","Name":"SECRET"}"#), TwoNames),
        (list(r#"{"name":5,"name":"a"}"#), TwoNames),
        (list(r#"{"name":"\x41"}"#), Malformed),
        (list(r#"{"name":"a","x":tru}"#), Malformed),
        (list(r#"{"name":"a"},"#), Malformed),
        (list(&("[".repeat(200) + &"]".repeat(200))), TooDeep),
        (list("") + &list(r#"{"name":"SECRET"}"#), Malformed),
        (list("") + "," + &list(""), Malformed),
        (format!("x{}", list("")), Malformed),
        (list("").chars().flat_map(|c| [c, '\0']).collect(), Malformed),
        (r#"{"result":{"tools":{"name":"SECRET"}}}"#.into(), WrongShape),
        (r#"{"result":{"tools":[{"name":"a"}"#.into(), CutOff),
    ] {
        assert_eq!(filtered(JSON, &body), Err(reason), "{body}");
    }
    assert_eq!(filtered(SSE, "data: {\"result\":\n\n"), Err(CutOff));
    assert_eq!(filtered(SSE, "data: {\"a\":1\ndata:2}\n\n"), Err(Malformed));
    assert_eq!(filtered(Labels { content_encoding: b"br", ..JSON }, ""), Err(Encoding));
}

#[test]
fn holds_one_item_at_most() {
    let huge = |name| list(&format!(r#"{{"name":"{name}","description":"{}"}}"#, "d".repeat(MAX_ITEM_SIZE + 70_000)));
    let outcome = |name| run(JSON, &secrets(), huge(name).as_bytes().chunks(65_536)).1;
    assert_eq!((outcome("a"), outcome("SECRET")), (Err(Unreadable::ItemTooLarge), Ok(())));
}

#[test]
fn passes_what_cannot_hold_a_list() {
    let stream = "\u{feff}: hi\r\nevent: endpoint\ndata: /messages?id=1\n\nid: 4\ndata\nretry: 9\n\n";
    assert_eq!(filtered(SSE, stream).unwrap(), stream);
    assert_eq!(filtered(JSON, "Accepted").unwrap(), "Accepted");
    assert_eq!(filtered(Labels { is_error: true, ..JSON }, "<style>a {}</style>").unwrap(), "<style>a {}</style>");
}

#[test]
fn a_wrong_label_or_field_hides_no_list() {
    let secret = list(r#"{"name":"SECRET"}"#);
    assert_eq!(filtered(SSE, &secret), Ok(list("")));
    assert_eq!(filtered(Labels { is_error: true, ..JSON }, &secret), Ok(list("")));
    assert_eq!(filtered(JSON, format!("data: {secret}\n\n")), Err(Unreadable::Malformed));
    assert_eq!(filtered(SSE, format!("Data: {secret}\n\n")).unwrap(), ":\n\n");
}

#[test]
fn inflates_within_bounds() {
    let gzip = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    let labels = Labels { content_encoding: b"GZIP", ..JSON };
    let body = gzip(&list(r#"{"name":"SECRET"},1"#));
    assert_eq!(filtered(labels, &body), Ok(list("1")));
    assert_eq!(filtered(labels, &body[..body.len() - 4]), Err(Unreadable::Encoding));
    assert_eq!(filtered(labels, list("")), Err(Unreadable::Encoding));
    assert_eq!(run(labels, &secrets(), [gzip(&" ".repeat(17 << 20)).as_slice()].into_iter()).1, Err(Unreadable::Bomb));
}

/// Filters as [`Rules`] do, with a memory, and counts the tools that were recalled.
struct Remembering<'a>(Rules<'a>, Arc<ListCache>, usize);

impl Audience for Remembering<'_> {
    fn restricts(&self, kind: Kind) -> bool {
        self.0.restricts(kind)
    }

    fn sees(&mut self, kind: Kind, name: &str) -> bool {
        self.0.sees(kind, name)
    }

    fn is_offered(&self, capability: &str) -> bool {
        self.0.is_offered(capability)
    }

    fn cache(&self) -> Option<&Arc<ListCache>> {
        Some(&self.1)
    }

    fn sees_cached(&mut self, name: &str, _: &AtomicU64) -> bool {
        self.2 += 1;
        self.sees(Kind::Tool, name)
    }
}

#[test]
fn a_memory_changes_nothing_however_the_list_has_changed() {
    let key = secrets();
    let mut recalled = 0;
    for seed in 0..400 {
        let mut generator = Generator(Rng::with_seed(seed));
        let tool = |number| json!({ "about": generator.value(2), "name": format!("{}{number}", generator.0.choice(["a", "SECRET"]).unwrap()) });
        let tools: Vec<_> = (0..12).map(tool).map(|tool| format!(" {tool}")).collect();
        let whole = list(&tools.join(","));
        let random = &mut generator.0;
        let mut audience = Remembering(
            Rules { definition: RuleSet::NONE, key: &key, pins: None, read_only_tools: None },
            Arc::default(),
            0,
        );
        for turn in 0..12 {
            let mut body = if turn % 3 == 2 { format!("[{whole},{whole}]") } else { whole.clone() }.into_bytes();
            let container = random.usize(..body.len());
            match if turn == 0 { 0 } else { random.u8(..4) } {
                1 => body[container] = random.choice(*b"\"\\{}[],: aS").unwrap(),
                2 => _ = body.remove(container),
                _ => {}
            }
            let size = random.choice([7, 100, 400, usize::MAX]).unwrap();
            let mut filter = Filter::new(Labels::default(), Simd::best()).unwrap();
            let mut sent = Vec::new();
            let outcome = body
                .chunks(size)
                .try_for_each(|chunk| filter.feed(chunk, &mut audience).map(|out| sent.extend_from_slice(&out)))
                .and_then(|()| filter.finish());
            let (expected, plain_outcome) = run(Labels::default(), &key, body.chunks(size));
            assert_eq!(outcome.ok().map(|()| sent), plain_outcome.ok().map(|()| expected), "seed {seed}, turn {turn}");
        }
        recalled += audience.2;
    }
    assert!(recalled > 10_000, "{recalled}");
}

#[test]
fn a_hidden_resource_is_in_no_folder_and_no_notification() {
    let contents = |items: &str| format!(r#"{{"id":1,"result":{{"contents":[{items}]}}}}"#);
    let [a, b] = [r#"{"uri":"a","text":"x"}"#, r#"{"text":"y","uri":"b","_meta":{}}"#];
    let folder = contents(&format!(r#"{{"text":"z","uri":"SECRET"}},{a},{{"uri":"SECRET","blob":"z"}},{b}"#));
    assert_eq!(filtered(JSON, folder).unwrap(), contents(&format!("{a},{b}")));

    let method = r#""method":"notifications/resources/updated""#;
    let shown = format!(r#"{{{method},"params":{{"uri":"a"}}}}"#);
    for hidden in
        [format!(r#"{{{method},"params":{{"uri":"SECRET"}}}}"#), format!(r#"{{"params":{{"uri":"SECRET"}},{method}}}"#)]
    {
        let events = |data: &str| format!("id: 1\ndata: {data}\n\ndata: {shown}\n\n");
        assert_eq!(filtered(SSE, events(&hidden)).unwrap(), events(""));
        let batch = filtered(JSON, format!("[{hidden},{shown}]")).unwrap();
        assert!(!batch.contains("SECRET") && serde_json::from_str::<Vec<Value>>(&batch).unwrap().len() == 2);
    }
}

#[test]
fn a_file_of_any_size_passes_once_its_uri_is_known() {
    let body =
        format!(r#"{{"result":{{"contents":[{{"uri":"a","blob":"{}"}}]}}}}"#, "A".repeat(MAX_ITEM_SIZE + (1 << 17)));
    let (sent, outcome) = run(JSON, &secrets(), body.as_bytes().chunks(1 << 16));
    assert!(outcome.is_ok() && sent == body.as_bytes());
}

#[test]
fn a_string_ends_at_the_right_quote_after_any_run_of_backslashes() {
    for seed in 0..2000 {
        let mut random = Rng::with_seed(seed);
        let text: String =
            (0..random.usize(..200)).map(|_| random.choice(r#"\\\"a}"#.chars().collect::<Vec<_>>()).unwrap()).collect();
        let kept = json!({"description": text, "name": "a"}).to_string();
        let body = list(&format!(r#"{kept},{}"#, json!({"description": text, "name": "SECRET"})));
        let (sent, outcome) = run(JSON, &secrets(), body.as_bytes().chunks(random.usize(1..300)));
        assert_eq!((outcome, sent), (Ok(()), list(&kept).into_bytes()), "seed {seed}");
    }
}

#[test]
fn a_chunk_with_nothing_to_hide_is_not_copied() {
    let key = secrets();
    let mut rules = Rules { definition: RuleSet::NONE, key: &key, pins: None, read_only_tools: None };
    let result = json!({"id": 1, "result": {"content": [{"text": "a\n".repeat(500)}]}});
    for (labels, body) in [(JSON, result.to_string()), (SSE, format!("event: message\r\ndata: {result}\r\n\r\n"))] {
        let passed = Filter::new(labels, Simd::best()).unwrap().feed(body.as_bytes(), &mut rules).unwrap();
        assert!(std::ptr::eq(&*passed, body.as_bytes()));
    }
}
