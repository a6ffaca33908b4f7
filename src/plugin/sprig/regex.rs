//! Regular expressions. The pattern is the first argument and the text the second.

use super::{Arguments, Family, Outcome};
use crate::base::pattern;

pub const FUNCTIONS: Family = &[
    ("regexMatch", |a| Ok(pattern::regex(&a.text(0)).is_ok_and(|regex| regex.is_match(&a.text(1))).into())),
    ("mustRegexMatch", |a| Ok(pattern::regex(&a.text(0))?.is_match(&a.text(1)).into())),
    ("regexFind mustRegexFind", |a| Ok(find(a, 1)?.concat().into())),
    ("regexFindAll mustRegexFindAll", |a| Ok(find(a, a.limit(2))?.into_iter().collect())),
    ("regexReplaceAll mustRegexReplaceAll", |a| replace(a, &a.text(2))),
    ("regexReplaceAllLiteral mustRegexReplaceAllLiteral", |a| replace(a, &a.text(2).replace('$', "$$"))),
    ("regexSplit mustRegexSplit", split),
    ("regexQuoteMeta", |a| Ok(a.text(0).chars().flat_map(escaped).flatten().collect::<String>().into())),
];

fn escaped(c: char) -> [Option<char>; 2] {
    [r"\.+*?()|[]{}^$".contains(c).then_some('\\'), Some(c)]
}

fn find(a: Arguments, limit: usize) -> Result<Vec<String>, String> {
    let regex = pattern::regex(&a.text(0))?;
    let text = a.text(1);
    Ok(regex.find_iter(&text).take(limit).filter_map(|found| text.get(found.range())).map(String::from).collect())
}

fn replace(a: Arguments, replacement: &str) -> Outcome {
    let regex = pattern::regex(&a.text(0))?;
    let text = a.text(1);
    let mut out = String::new();
    let mut end = 0;
    for captures in regex.captures_iter(&text) {
        let Some(found) = captures.get_match() else { continue };
        out += &text[end..found.start()];
        captures.interpolate_string_into(&text, replacement, &mut out);
        end = found.end();
    }
    Ok((out + &text[end..]).into())
}

fn split(a: Arguments) -> Outcome {
    let regex = pattern::regex(&a.text(0))?;
    let text = a.text(1);
    // An empty match at either end separates nothing.
    let separators = regex.find_iter(&text).filter(|found| found.end() > 0 && found.start() < text.len());
    let mut parts = Vec::new();
    let mut end = 0;
    for found in separators.take(a.limit(2).saturating_sub(1)) {
        parts.push(&text[end..found.start()]);
        end = found.end();
    }
    parts.push(&text[end..]);
    Ok(parts.into_iter().take(a.limit(2)).collect())
}
