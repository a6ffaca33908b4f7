//! The common functions of the Sprig library, and Tyk's two. As in Sprig, the piped value is the last argument.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use gotmpl::{Template, TemplateError, Value};
use serde_json::{Value as Json, json};

use super::xml;
use crate::base::document::{as_text, from_json};
use crate::base::{clock, hash, pattern};

type Outcome = Result<Json, String>;
type Function = fn(&Arguments) -> Outcome;

const ALL: [&[(&str, Function)]; 5] = [TEXT, ENCODING, NUMBERS, COLLECTIONS, OTHERS];

pub fn names<'a>() -> impl Iterator<Item = &'a str> {
    ALL.into_iter().flatten().map(|(name, _)| *name)
}

pub fn install(template: Template) -> Template {
    ALL.concat().into_iter().fold(template, |template, (name, function)| {
        template.func(name, move |arguments: &[Value]| {
            let result = function(&Arguments(arguments.iter().map(to_json).collect()));
            gotmpl::to_value(&result.map_err(|problem| TemplateError::Exec(format!("{name}: {problem}")))?)
        })
    })
}

fn to_json(value: &Value) -> Json {
    match value {
        Value::Bool(flag) => json!(flag),
        Value::Int(number) => json!(number),
        Value::Uint(number) => json!(number),
        Value::Float(number) => json!(number),
        Value::List(items) => items.iter().map(to_json).collect(),
        Value::Map(members) => members.iter().map(|(name, member)| (name.to_string(), to_json(member))).collect(),
        other => json!(other.as_str()),
    }
}

struct Arguments(Vec<Json>);

impl Arguments {
    fn any(&self, index: usize) -> &Json {
        self.0.get(index).unwrap_or(&Json::Null)
    }

    fn text(&self, index: usize) -> String {
        as_text(self.any(index)).into_owned()
    }

    fn list(&self, index: usize) -> &[Json] {
        self.any(index).as_array().map_or(&[], Vec::as_slice)
    }

    fn float(&self, index: usize) -> f64 {
        self.text(index).trim().parse().unwrap_or_else(|_| f64::from(self.any(index) == true))
    }

    fn int(&self, index: usize) -> i64 {
        self.text(index).trim().parse().unwrap_or_else(|_| self.float(index) as i64)
    }

    fn count(&self, index: usize) -> usize {
        self.int(index).try_into().unwrap_or(0)
    }

    fn fold(&self, step: fn(i64, i64) -> Option<i64>) -> Outcome {
        let result = (1..self.0.len()).try_fold(self.int(0), |total, index| step(total, self.int(index)));
        result.map(Json::from).ok_or_else(|| "the result is not a number".to_owned())
    }

    fn quoted(&self, quote: fn(&str) -> String) -> Outcome {
        Ok(self
            .0
            .iter()
            .filter(|item| !item.is_null())
            .map(|item| quote(&as_text(item)))
            .collect::<Vec<_>>()
            .join(" ")
            .into())
    }

    fn members(&self, is_kept: bool) -> Outcome {
        let members = self.any(0).as_object().into_iter().flatten();
        let chosen = members.filter(|(name, _)| self.0.iter().skip(1).any(|named| named == *name) == is_kept);
        Ok(chosen.map(|(name, value)| (name.clone(), value.clone())).collect())
    }
}

fn is_empty(value: &Json) -> bool {
    matches!(&*as_text(value), "" | "[]" | "{}") && (!value.is_string() || value == "")
        || value == false
        || value.as_f64() == Some(0.0)
}

fn indent(arguments: &Arguments) -> String {
    let padding = " ".repeat(arguments.count(0));
    format!("{padding}{}", arguments.text(1).replace('\n', &format!("\n{padding}")))
}

fn title(text: &str) -> String {
    let capitalise =
        |word: &str| word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect::<String>();
    text.split_inclusive(|c: char| !c.is_alphanumeric() && c != '_').map(capitalise).collect()
}

fn replace_all(arguments: &Arguments) -> Outcome {
    let regex = pattern::regex(&arguments.text(0))?;
    let text = arguments.text(1);
    let mut out = String::new();
    let mut end = 0;
    for captures in regex.captures_iter(&text) {
        let Some(found) = captures.get_match() else { continue };
        out += &text[std::mem::replace(&mut end, found.end())..found.start()];
        captures.interpolate_string_into(&text, &arguments.text(2), &mut out);
    }
    Ok((out + &text[end..]).into())
}

/// Formats in UTC, by a layout that spells out Go's reference time.
fn date(arguments: &Arguments) -> Outcome {
    const LAYOUT: [(&str, &str); 18] = [
        ("January", "%B"),
        ("Monday", "%A"),
        ("Z07:00", "Z"),
        ("-07:00", "+00:00"),
        ("-0700", "+0000"),
        ("2006", "%Y"),
        (".000", ".%3f"),
        ("Jan", "%b"),
        ("Mon", "%a"),
        ("MST", "UTC"),
        ("01", "%m"),
        ("02", "%d"),
        ("03", "%I"),
        ("04", "%M"),
        ("05", "%S"),
        ("06", "%y"),
        ("15", "%H"),
        ("PM", "%p"),
    ];
    let layout = arguments.text(0).replace('%', "%%");
    let mut format = String::new();
    let mut rest = layout.as_str();
    while let Some(next) = rest.chars().next() {
        let literal = &rest[..next.len_utf8()];
        let (part, directive) =
            LAYOUT.into_iter().find(|(part, _)| rest.starts_with(part)).unwrap_or((literal, literal));
        format += directive;
        rest = &rest[part.len()..];
    }
    jiff::fmt::strtime::format(&format, time(arguments, 1)?).map(Json::from).map_err(|error| error.to_string())
}

fn time(arguments: &Arguments, index: usize) -> Result<jiff::Timestamp, String> {
    let time = arguments.text(index).parse().or_else(|_| jiff::Timestamp::from_second(arguments.int(index)));
    time.map_err(|error| error.to_string())
}

const TEXT: &[(&str, Function)] = &[
    ("upper", |a| Ok(a.text(0).to_uppercase().into())),
    ("lower", |a| Ok(a.text(0).to_lowercase().into())),
    ("title", |a| Ok(title(&a.text(0)).into())),
    ("trim", |a| Ok(a.text(0).trim().into())),
    ("trimAll", |a| Ok(a.text(1).trim_matches(&a.text(0).chars().collect::<Vec<_>>()[..]).into())),
    ("trimPrefix", |a| Ok(a.text(1).strip_prefix(&a.text(0)).map_or_else(|| a.text(1), String::from).into())),
    ("trimSuffix", |a| Ok(a.text(1).strip_suffix(&a.text(0)).map_or_else(|| a.text(1), String::from).into())),
    ("nospace", |a| Ok(a.text(0).split_whitespace().collect::<String>().into())),
    ("contains", |a| Ok(a.text(1).contains(&a.text(0)).into())),
    ("hasPrefix", |a| Ok(a.text(1).starts_with(&a.text(0)).into())),
    ("hasSuffix", |a| Ok(a.text(1).ends_with(&a.text(0)).into())),
    ("replace", |a| Ok(a.text(2).replace(&a.text(0), &a.text(1)).into())),
    ("repeat", |a| Ok(a.text(1).repeat(a.count(0)).into())),
    ("substr", |a| {
        Ok(a.text(2)
            .chars()
            .take(a.int(1).try_into().unwrap_or(usize::MAX))
            .skip(a.count(0))
            .collect::<String>()
            .into())
    }),
    ("trunc", |a| {
        let text = a.text(1);
        let count = a.int(0).unsigned_abs() as usize;
        let start = if a.int(0) < 0 { text.chars().count().saturating_sub(count) } else { 0 };
        Ok(text.chars().skip(start).take(count).collect::<String>().into())
    }),
    ("indent", |a| Ok(indent(a).into())),
    ("nindent", |a| Ok(format!("\n{}", indent(a)).into())),
    ("quote", |a| a.quoted(|text| json!(text).to_string())),
    ("squote", |a| a.quoted(|text| format!("'{text}'"))),
    ("cat", |a| a.quoted(str::to_owned)),
    ("toString", |a| Ok(a.text(0).into())),
    ("splitList", |a| Ok(a.text(1).split(&a.text(0)).collect())),
    ("split", |a| {
        Ok(a.text(1).split(&a.text(0)).enumerate().map(|(index, part)| (format!("_{index}"), part)).collect())
    }),
    ("join", |a| Ok(a.list(1).iter().map(as_text).collect::<Vec<_>>().join(&a.text(0)).into())),
    ("regexMatch", |a| Ok(pattern::regex(&a.text(0))?.is_match(&a.text(1)).into())),
    ("regexFind", |a| {
        Ok(a.text(1)[pattern::regex(&a.text(0))?.find(&a.text(1)).map_or(0..0, |found| found.range())].into())
    }),
    ("regexReplaceAll", replace_all),
];

const ENCODING: &[(&str, Function)] = &[
    ("jsonMarshal", |a| Ok(a.any(0).to_string().into())),
    ("xmlMarshal", |a| Ok(xml::from_json(a.any(0))?.into())),
    ("toJson", |a| Ok(a.any(0).to_string().into())),
    ("toRawJson", |a| Ok(a.any(0).to_string().into())),
    ("toPrettyJson", |a| Ok(format!("{:#}", a.any(0)).into())),
    ("fromJson", |a| Ok(from_json(a.text(0).as_bytes()).unwrap_or_default())),
    ("b64enc", |a| Ok(BASE64_STANDARD.encode(a.text(0)).into())),
    ("b64dec", |a| {
        Ok(String::from_utf8_lossy(&BASE64_STANDARD.decode(a.text(0)).map_err(|_| "expected base64")?).into())
    }),
    ("sha256sum", |a| Ok(hex::encode(hash::sha256(a.text(0).as_bytes())).into())),
];

const NUMBERS: &[(&str, Function)] = &[
    ("int", |a| Ok(a.int(0).into())),
    ("int64", |a| Ok(a.int(0).into())),
    ("atoi", |a| Ok(a.int(0).into())),
    ("float64", |a| Ok(a.float(0).into())),
    ("add", |a| a.fold(i64::checked_add)),
    ("add1", |a| Ok(a.int(0).saturating_add(1).into())),
    ("sub", |a| a.fold(i64::checked_sub)),
    ("mul", |a| a.fold(i64::checked_mul)),
    ("div", |a| a.fold(i64::checked_div)),
    ("mod", |a| a.fold(i64::checked_rem)),
    ("max", |a| a.fold(|a, b| Some(a.max(b)))),
    ("min", |a| a.fold(|a, b| Some(a.min(b)))),
    ("addf", |a| Ok((a.float(0) + a.float(1)).into())),
    ("subf", |a| Ok((a.float(0) - a.float(1)).into())),
    ("mulf", |a| Ok((a.float(0) * a.float(1)).into())),
    ("divf", |a| Ok((a.float(0) / a.float(1)).into())),
    ("floor", |a| Ok(a.float(0).floor().into())),
    ("ceil", |a| Ok(a.float(0).ceil().into())),
    ("round", |a| Ok(((a.float(0) * 10_f64.powf(a.float(1))).round() / 10_f64.powf(a.float(1))).into())),
    ("until", |a| Ok((0..a.int(0)).collect())),
];

const COLLECTIONS: &[(&str, Function)] = &[
    ("list", |a| Ok(a.0.clone().into())),
    ("first", |a| Ok(json!(a.list(0).first()))),
    ("last", |a| Ok(json!(a.list(0).last()))),
    ("rest", |a| Ok(a.list(0).iter().skip(1).cloned().collect())),
    ("reverse", |a| Ok(a.list(0).iter().rev().cloned().collect())),
    ("append", |a| Ok(a.list(0).iter().chain([a.any(1)]).cloned().collect())),
    ("prepend", |a| Ok([a.any(1)].into_iter().chain(a.list(0)).cloned().collect())),
    ("concat", |a| Ok((0..a.0.len()).flat_map(|index| a.list(index)).cloned().collect())),
    ("compact", |a| Ok(a.list(0).iter().filter(|item| !is_empty(item)).cloned().collect())),
    ("uniq", |a| {
        Ok(a.list(0)
            .iter()
            .enumerate()
            .filter(|(index, item)| !a.list(0)[..*index].contains(item))
            .map(|(_, item)| item.clone())
            .collect())
    }),
    ("has", |a| Ok(a.list(1).contains(a.any(0)).into())),
    ("sortAlpha", |a| {
        let mut texts: Vec<_> = a.list(0).iter().map(as_text).collect();
        texts.sort();
        Ok(texts.into())
    }),
    ("dict", |a| Ok((0..a.0.len()).step_by(2).map(|index| (a.text(index), a.any(index + 1).clone())).collect())),
    ("get", |a| Ok(a.any(0).get(a.text(1)).cloned().unwrap_or_else(|| "".into()))),
    ("hasKey", |a| Ok(a.any(0).get(a.text(1)).is_some().into())),
    ("keys", |a| Ok(a.0.iter().filter_map(Json::as_object).flat_map(|members| members.keys().cloned()).collect())),
    ("values", |a| Ok(a.0.iter().filter_map(Json::as_object).flat_map(|members| members.values().cloned()).collect())),
    ("pick", |a| a.members(true)),
    ("omit", |a| a.members(false)),
];

const OTHERS: &[(&str, Function)] = &[
    ("default", |a| Ok(a.any(usize::from(!is_empty(a.any(1)))).clone())),
    ("empty", |a| Ok(is_empty(a.any(0)).into())),
    ("coalesce", |a| Ok(json!(a.0.iter().find(|value| !is_empty(value))))),
    ("ternary", |a| Ok(a.any(usize::from(is_empty(a.any(2)))).clone())),
    ("fail", |a| Err(a.text(0))),
    ("uuidv4", |_| Ok(uuid::Uuid::new_v4().to_string().into())),
    ("now", |_| Ok(clock::rfc_3339_now().into())),
    ("date", date),
    ("unixEpoch", |a| Ok(time(a, 0)?.as_second().to_string().into())),
];
