//! YAML, read into the same tree as JSON, with the line of each field for errors to name.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use saphyr_parser::{Event, Parser, ScalarStyle, ScanError, Span, StrInput};
use serde_json::{Map, Number, Value};

use super::{Diagnostic, Invalid, MAX_VALUES, text};

const MAX_DEPTH: usize = 128;
/// An alias repeats what it names, so a short file could stand for any amount.
const MAX_SIZE: usize = 256 << 20;

#[derive(Debug, Default)]
pub struct Yaml {
    pub file: PathBuf,
    pub root: Value,
    lines: HashMap<String, usize>,
    /// How each number and flag was written, for a reader that wants text: `1.10` is not `1.1`.
    spellings: HashMap<String, String>,
}

impl Yaml {
    pub fn load(file: &Path) -> Result<Self, Diagnostic> {
        let bytes =
            std::fs::read(file).map_err(|error| Diagnostic::new(file, format!("cannot read the file: {error}")))?;
        Self::parse(file, &bytes)
    }

    pub fn parse(file: &Path, bytes: &[u8]) -> Result<Self, Diagnostic> {
        let utf8 = text::to_utf8(bytes).map_err(|invalid| Diagnostic::new(file, invalid))?;
        let source = str::from_utf8(&utf8).map_err(|error| {
            let line = 1 + memchr::memchr_iter(b'\n', &utf8[..error.valid_up_to()]).count();
            Diagnostic::new(file, "expected text in UTF-8 or UTF-16; save the file in one of them").on_line(line)
        })?;
        let yaml = Self { file: file.to_owned(), ..Self::default() };
        Reader { events: Parser::new_from_str(source), source, yaml, anchors: HashMap::new(), size: 0 }.document()
    }

    /// Puts a fault on the line of its field, or of the nearest one above that the file has.
    pub fn locate(&self, invalid: Invalid) -> Diagnostic {
        let field = &invalid.field;
        let mut ends = std::iter::once(field.len()).chain(field.rmatch_indices(['.', '[']).map(|(at, _)| at));
        let line = ends.find_map(|end| self.lines.get(&field[..end]).copied());
        Diagnostic { line, ..Diagnostic::new(&self.file, invalid) }
    }

    pub(super) fn spelling(&self, field: &str) -> Option<&str> {
        self.spellings.get(field).map(String::as_str)
    }
}

pub(super) fn field_of(parent: &str, name: &str) -> String {
    if parent.is_empty() { name.to_owned() } else { format!("{parent}.{name}") }
}

struct Reader<'a> {
    events: Parser<'a, StrInput<'a>>,
    source: &'a str,
    yaml: Yaml,
    /// Each value that has an anchor, with its size.
    anchors: HashMap<usize, (Value, usize)>,
    /// Roughly the memory that the values so far take.
    size: usize,
}

impl<'a> Reader<'a> {
    fn document(mut self) -> Result<Yaml, Diagnostic> {
        loop {
            match self.next()? {
                (Event::StreamEnd, _) => return Ok(self.yaml),
                (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
                (event, span) => match self.value(event, span, "", 0)? {
                    Value::Null => {}
                    root if self.yaml.root.is_null() => self.yaml.root = root,
                    _ => return Err(self.fault(span, "", "expected one document; remove the `---` before this")),
                },
            }
        }
    }

    fn next(&mut self) -> Result<(Event<'a>, Span), Diagnostic> {
        match self.events.next() {
            Some(event) => event.map_err(|error| self.syntax_error(&error)),
            None => Ok((Event::StreamEnd, Span::default())),
        }
    }

    fn value(&mut self, event: Event<'a>, span: Span, field: &str, depth: usize) -> Result<Value, Diagnostic> {
        let size_before = self.size;
        self.grow(MAX_SIZE / MAX_VALUES / 4 + field.len(), span)?;
        let (value, anchor) = match event {
            _ if depth > MAX_DEPTH => return Err(self.fault(span, "", format!("expected at most {MAX_DEPTH} levels"))),
            Event::Scalar(.., Some(tag)) | Event::SequenceStart(_, Some(tag)) | Event::MappingStart(_, Some(tag))
                if !tag.is_yaml_core_schema() =>
            {
                return Err(self.fault(span, field, "text that starts with `!` must be in quotes"));
            }
            Event::Scalar(text, style, anchor, tag) => {
                self.grow(text.len(), span)?;
                let is_text = style != ScalarStyle::Plain || tag.is_some_and(|tag| tag.suffix == "str");
                let value = if is_text { text.as_ref().into() } else { plain_scalar(&text) };
                if value.is_number() || value.is_boolean() {
                    self.yaml.spellings.insert(field.to_owned(), text.into_owned());
                }
                (value, anchor)
            }
            Event::SequenceStart(anchor, _) => (self.list(field, depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.mapping(field, depth)?, anchor),
            Event::Alias(anchor) => (self.aliased(anchor, span, depth)?, 0),
            _ => return Err(self.fault(span, field, "expected a value")),
        };
        if anchor != 0 {
            let size = self.size - size_before;
            self.grow(size, span)?;
            self.anchors.insert(anchor, (value.clone(), size));
        }
        Ok(value)
    }

    fn aliased(&mut self, anchor: usize, span: Span, depth: usize) -> Result<Value, Diagnostic> {
        let size = self.anchors.get(&anchor).map_or(0, |(_, size)| *size);
        self.grow(size, span)?;
        match self.anchors.get(&anchor) {
            Some((value, _)) if depth + depth_of(value) <= MAX_DEPTH => Ok(value.clone()),
            _ => Err(self.fault(span, "", format!("this alias holds itself, or leads past {MAX_DEPTH} levels"))),
        }
    }

    fn list(&mut self, field: &str, depth: usize) -> Result<Value, Diagnostic> {
        let mut items = Vec::new();
        loop {
            let (event, span) = self.next()?;
            if event == Event::SequenceEnd {
                return Ok(items.into());
            }
            let field = format!("{field}[{}]", items.len());
            items.push(self.value(event, span, &field, depth + 1)?);
            self.yaml.lines.insert(field, span.start.line());
        }
    }

    fn mapping(&mut self, parent: &str, depth: usize) -> Result<Value, Diagnostic> {
        let mut members = Map::new();
        let mut merged = Vec::new();
        loop {
            let (name, span) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(name, ..), span) => (name.into_owned(), span),
                (_, span) => return Err(self.fault(span, parent, "expected a name before the colon")),
            };
            let field = field_of(parent, &name);
            let earlier = self.yaml.lines.insert(field.clone(), span.start.line());
            if let Some(line) = earlier.filter(|_| members.contains_key(&name)) {
                return Err(self.fault(span, &field, format!("this is on line {line} already; remove or rename one")));
            }
            let (event, value_span) = self.next()?;
            match self.value(event, value_span, &field, depth + 1)? {
                Value::Array(sources) if name == "<<" => merged.extend(sources),
                source if name == "<<" => merged.push(source),
                value => drop(members.insert(name, value)),
            }
        }
        for source in merged {
            let Value::Object(source) = source else {
                return Err(self.yaml.locate(Invalid::new(field_of(parent, "<<"), "expected fields to merge")));
            };
            for (name, value) in source {
                members.entry(name).or_insert(value);
            }
        }
        Ok(members.into())
    }

    fn grow(&mut self, size: usize, span: Span) -> Result<(), Diagnostic> {
        self.size += size;
        if self.size > MAX_SIZE {
            return Err(self.fault(span, "", format!("with its aliases, the document is over {} MiB", MAX_SIZE >> 20)));
        }
        Ok(())
    }

    fn fault(&self, span: Span, field: &str, problem: impl std::fmt::Display) -> Diagnostic {
        Diagnostic::new(&self.yaml.file, Invalid::new(field, problem)).on_line(span.start.line())
    }

    fn syntax_error(&self, error: &ScanError) -> Diagnostic {
        let line = error.marker().line();
        let text = self.source.lines().nth(line.saturating_sub(1)).unwrap_or_default();
        let mend = if error.info().contains("anchor") || error.info().contains("alias") {
            "put a pattern in quotes, and write any text as `.*`"
        } else if error.info().contains("escape") {
            "put text with a backslash in single quotes"
        } else if text.trim_start_matches(' ').starts_with('\t') {
            "indent with spaces, not tabs"
        } else if text.contains("${") {
            "within [ ] or { }, put text with ${NAME} in quotes"
        } else {
            "check the indentation, the brackets and the quotes"
        };
        Diagnostic::new(&self.yaml.file, format!("this is not YAML ({}); {mend}", error.info())).on_line(line)
    }
}

/// By YAML 1.2's rules, in which `no` and `on` are text.
fn plain_scalar(text: &str) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => true.into(),
        "false" | "False" | "FALSE" => false.into(),
        _ => text.parse::<Number>().map_or_else(|_| text.into(), Value::Number),
    }
}

fn depth_of(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth_of).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth_of).max().unwrap_or(0),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn parse(text: &str) -> Result<Value, String> {
        Yaml::parse("f".as_ref(), text.as_bytes()).map(|yaml| yaml.root).map_err(|error| error.to_string())
    }

    fn any_value(random: &mut fastrand::Rng, depth: u32) -> Value {
        let text = |random: &mut fastrand::Rng| -> String {
            (0..random.usize(..6))
                .filter_map(|_| random.choice("a: #-\n\"\\é{[*1".chars().collect::<Vec<_>>()))
                .collect()
        };
        match random.u32(..if depth == 0 { 4 } else { 6 }) {
            0 => Value::Null,
            1 => random.bool().into(),
            2 => random.i64(..).into(),
            3 => text(random).into(),
            4 => (0..random.usize(..4)).map(|_| any_value(random, depth - 1)).collect(),
            _ => (0..random.usize(..4)).map(|_| (text(random), any_value(random, depth - 1))).collect(),
        }
    }

    #[test]
    fn json_reads_as_itself_and_no_part_of_it_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let value = any_value(&mut random, 4);
            let text = format!("{value:#}");
            assert_eq!(parse(&text), Ok(value));
            let _ = Yaml::parse("f".as_ref(), &text.as_bytes()[..random.usize(..=text.len())]);
        }
    }

    #[test]
    fn aliases_and_merges_are_followed_within_a_limit() {
        assert_eq!(parse("a: &a {x: 1, y: no}\nb: {<<: *a, x: 2}").unwrap()["b"], json!({"x": 2, "y": "no"}));
        let level = |n: usize| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(50));
        let bomb = format!("a0: &a0 {}\n{}", "x".repeat(100_000), (1..9).map(level).collect::<String>());
        assert!(parse(&bomb).unwrap_err().contains("with its aliases"));
    }

    #[test]
    fn a_fault_has_its_line() {
        assert_eq!(
            parse("a:\n  b: 1\n  b: 2").unwrap_err(),
            "f:3: a.b: this is on line 2 already; remove or rename one"
        );
        assert!(parse("a: 1\nb: [*_x]").unwrap_err().starts_with("f:2: this is not YAML"));
    }
}
