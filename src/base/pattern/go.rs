//! Go's regular expressions, respelt for `regex-syntax`.
//!
//! The two agree on most things. They differ in that Go's `\d`, `\s`, `\w` and `\b` are ASCII, that Go has `\Q…\E`,
//! and that Go takes as plain text a stray `{`, and `[`, `&&`, `--` and `~~` inside a class.

use regex_syntax::ParserBuilder;
use regex_syntax::hir::Hir;

const MAX_LENGTH: usize = 64 << 10;

pub fn parse(pattern: &str) -> Result<Hir, String> {
    if pattern.len() > MAX_LENGTH {
        return Err(format!("expected a pattern of at most {MAX_LENGTH} bytes"));
    }
    let respelt = respell(pattern).ok_or("expected a regular expression in Go's syntax")?;
    ParserBuilder::new().octal(true).build().parse(&respelt).map_err(|error| {
        let reason = match error {
            regex_syntax::Error::Parse(error) => error.kind().to_string(),
            regex_syntax::Error::Translate(error) => error.kind().to_string(),
            other => other.to_string(),
        };
        format!("expected a regular expression: {reason}")
    })
}

fn respell(mut rest: &str) -> Option<String> {
    let mut out = String::with_capacity(rest.len());
    while let Some(c) = next(&mut rest) {
        match c {
            '\\' if skip(&mut rest, "Q") => {
                let (text, after) = rest.split_once(r"\E").unwrap_or((rest, ""));
                regex_syntax::escape_into(text, &mut out);
                rest = after;
            }
            '\\' => escape(&mut rest, &mut out)?,
            '[' => class(&mut rest, &mut out)?,
            '{' if !starts_repetition(rest) => out.push_str(r"\{"),
            _ => out.push(c),
        }
    }
    Some(out)
}

fn escape(rest: &mut &str, out: &mut String) -> Option<()> {
    match next(rest)? {
        'd' => out.push_str("[0-9]"),
        'D' => out.push_str("[^0-9]"),
        'w' => out.push_str("[0-9A-Za-z_]"),
        'W' => out.push_str("[^0-9A-Za-z_]"),
        's' => out.push_str(r"[\t\n\f\r ]"),
        'S' => out.push_str(r"[^\t\n\f\r ]"),
        'b' => out.push_str(r"(?-u:\b)"),
        'B' => out.push_str(r"(?-u:\B)"),
        'u' | 'U' => return None,
        c @ ('<' | '>') => out.push(c),
        c @ ('p' | 'P' | 'x') if skip(rest, "{") => {
            let negated = c != 'x' && skip(rest, "^");
            let (name, after) = rest.split_once('}')?;
            let letter = match (c, negated) {
                ('p', true) => 'P',
                ('P', true) => 'p',
                _ => c,
            };
            out.push_str(&format!(r"\{letter}{{{name}}}"));
            *rest = after;
        }
        // The letter names the set, and must not start a range in a class.
        c @ ('p' | 'P') => out.extend(['\\', c, next(rest)?]),
        c => out.extend(['\\', c]),
    }
    Some(())
}

fn class(rest: &mut &str, out: &mut String) -> Option<()> {
    out.push('[');
    if skip(rest, "^") {
        out.push('^');
    }
    loop {
        match rest.strip_prefix("[:").and_then(|after| after.split_once(":]")) {
            Some((name, after)) => {
                out.push_str(&format!("[:{name}:]"));
                *rest = after;
            }
            None => {
                let is_set =
                    ["\\d", "\\D", "\\w", "\\W", "\\s", "\\S", "\\p", "\\P"].iter().any(|set| rest.starts_with(set));
                class_member(rest, out)?;
                if !is_set && !rest.starts_with("-]") && skip(rest, "-") {
                    out.push('-');
                    class_member(rest, out)?;
                }
            }
        }
        if skip(rest, "]") {
            out.push(']');
            return Some(());
        }
    }
}

fn class_member(rest: &mut &str, out: &mut String) -> Option<()> {
    match next(rest)? {
        '\\' => escape(rest, out)?,
        c => regex_syntax::escape_into(c.encode_utf8(&mut [0; 4]), out),
    }
    Some(())
}

/// Whether the text after a `{` reads `3}`, `3,}` or `3,5}`.
pub fn starts_repetition(text: &str) -> bool {
    let Some(after_least) = after_count(text) else { return false };
    let after_most = after_least.strip_prefix(',').map_or(after_least, |most| after_count(most).unwrap_or(most));
    after_most.starts_with('}')
}

/// To Go, digits with a leading zero are no count.
fn after_count(text: &str) -> Option<&str> {
    text.strip_prefix('0').or_else(|| {
        let after = text.trim_start_matches(|c: char| c.is_ascii_digit());
        (after.len() < text.len()).then_some(after)
    })
}

fn next(rest: &mut &str) -> Option<char> {
    let mut chars = rest.chars();
    let first = chars.next()?;
    *rest = chars.as_str();
    Some(first)
}

fn skip(rest: &mut &str, prefix: &str) -> bool {
    rest.strip_prefix(prefix).map(|after| *rest = after).is_some()
}
