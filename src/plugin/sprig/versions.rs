//! Semantic versions. The constraints are Sprig's, which differ from those that the `semver` crate reads.

use semver::Version;

use super::{Arguments, Family, Outcome};
use crate::plugin::template::value::Value;

pub const FUNCTIONS: Family = &[("semver", |a| Ok(parse(&a.text(0))?.0.into())), ("semverCompare", satisfies)];

pub fn method(version: &Version, name: &str, a: Arguments) -> Option<Value> {
    Some(match (name, a.any(0)) {
        ("Major", _) => (version.major as i64).into(),
        ("Minor", _) => (version.minor as i64).into(),
        ("Patch", _) => (version.patch as i64).into(),
        ("Prerelease", _) => version.pre.as_str().into(),
        ("Metadata", _) => version.build.as_str().into(),
        ("String", _) => version.to_string().into(),
        ("Compare", Value::Version(other)) => (version.cmp_precedence(other) as i8).into(),
        ("LessThan", Value::Version(other)) => version.cmp_precedence(other).is_lt().into(),
        ("GreaterThan", Value::Version(other)) => version.cmp_precedence(other).is_gt().into(),
        ("Equal", Value::Version(other)) => version.cmp_precedence(other).is_eq().into(),
        _ => return None,
    })
}

/// Also tells how many of the three numbers were written.
fn parse(text: &str) -> Result<(Version, usize), &'static str> {
    let text = text.strip_prefix('v').unwrap_or(text);
    let (numbers, labels) = text.split_at(text.find(['-', '+']).unwrap_or(text.len()));
    let mut numbers: Vec<_> = numbers.split('.').take_while(|number| !matches!(*number, "x" | "X" | "*")).collect();
    let written = numbers.len();
    numbers.resize(written.max(3), "0");
    let version = Version::parse(&(numbers.join(".") + labels)).map_err(|_| "expected a semantic version")?;
    Ok((version, written))
}

fn satisfies(a: Arguments) -> Outcome {
    let (version, _) = parse(&a.text(1))?;
    let mut meets_any = false;
    for choice in a.text(0).split("||") {
        let mut words = choice.split([' ', ',']).filter(|word| !word.is_empty()).peekable();
        let mut meets_all = words.peek().map(|_| true).ok_or("expected a constraint")?;
        while let Some(word) = words.next() {
            let (operator, bound) = word.split_at(word.find(|c| !"<>=!~^".contains(c)).unwrap_or(word.len()));
            let bound = if bound.is_empty() { words.next().unwrap_or_default() } else { bound };
            meets_all &= match words.next_if_eq(&"-") {
                Some(_) => meets(&version, ">=", bound)? & meets(&version, "<=", words.next().unwrap_or_default())?,
                None => meets(&version, operator, bound)?,
            };
        }
        meets_any |= meets_all;
    }
    Ok(meets_any.into())
}

fn meets(version: &Version, operator: &str, bound: &str) -> Result<bool, &'static str> {
    let (bound, written) = parse(bound)?;
    let [ours, theirs] = [version, &bound].map(|version| [version.major, version.minor, version.patch]);
    let agrees = |count: usize| ours.iter().zip(theirs).take(count.min(written)).all(|(ours, theirs)| *ours == theirs);
    let order = version.cmp_precedence(&bound);
    let is_same = if written < 3 { agrees(written) } else { order.is_eq() };
    let holds = match operator {
        "!=" => return Ok(!is_same),
        "" | "=" => is_same,
        ">" => order.is_gt() && !is_same,
        "<" => order.is_lt(),
        ">=" | "=>" => order.is_ge(),
        "<=" | "=<" => order.is_le() || is_same,
        "~" | "~>" => order.is_ge() && agrees(2),
        "^" => order.is_ge() && agrees(theirs.iter().position(|number| *number > 0).map_or(3, |place| place + 1)),
        _ => return Err("expected a constraint"),
    };
    // Only a constraint that names a prerelease lets one in.
    Ok(holds && (version.pre.is_empty() || !bound.pre.is_empty()))
}
