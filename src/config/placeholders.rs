//! `${NAME}` and `${key.NAME}` in the text of `sluice.yaml`.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::Secret;
use crate::base::document;

pub type Environment = BTreeMap<String, String>;

/// Text with the environment's variables filled in, and a gap for each value of the caller's key.
#[derive(Debug, Clone, Default)]
pub struct KeyText(Vec<Piece>);

#[derive(Debug, Clone)]
enum Piece {
    Literal(Secret),
    KeyValue(String),
}

impl KeyText {
    /// `${NAME:-text}` has a default, and `$${` stands for `${`. What a variable holds is never read again.
    pub fn parse(mut text: &str, environment: &Environment) -> Result<Self, String> {
        let literal = |text: &str| Piece::Literal(text.to_owned().into());
        let mut pieces = Vec::new();
        while let Some((before, after)) = text.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                pieces.extend([literal(before), literal("${")]);
                text = after;
                continue;
            }
            let (inside, rest) =
                after.split_once('}').ok_or("a `${` lacks its `}`; write `$${` for the signs themselves")?;
            let piece = match inside.strip_prefix("key.") {
                Some(name) if is_value_name(name) => Piece::KeyValue(name.to_owned()),
                _ => literal(variable(inside, environment)?),
            };
            pieces.extend([literal(before), piece]);
            text = rest;
        }
        pieces.push(literal(text));
        Ok(Self(pieces))
    }

    /// The names of the key's values that it needs.
    pub fn needs(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|piece| if let Piece::KeyValue(name) = piece { Some(name.as_str()) } else { None })
    }

    pub fn render(&self, values: &Map<String, Value>) -> String {
        let render = |piece: &Piece| match piece {
            Piece::Literal(text) => text.expose().to_owned(),
            Piece::KeyValue(name) => values.get(name).map(document::as_text).unwrap_or_default().into_owned(),
        };
        self.0.iter().map(render).collect()
    }
}

/// For text that is the same for every caller.
pub fn expand(text: &str, environment: &Environment) -> Result<String, String> {
    let text = KeyText::parse(text, environment)?;
    if let Some(name) = text.needs().next() {
        return Err(format!("${{key.{name}}} differs by caller, and may stand only in a server's `headers` or `env`"));
    }
    Ok(text.render(&Map::new()))
}

pub fn is_value_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

fn variable<'a>(inside: &'a str, environment: &'a Environment) -> Result<&'a str, String> {
    let (name, default) = inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
    if !is_value_name(name) {
        return Err(
            "write ${NAME} for a variable of the environment, or ${key.NAME} for a value of the caller's key".into()
        );
    }
    let value = environment.get(name).map(String::as_str).filter(|value| !value.is_empty());
    value.or(default).ok_or_else(|| format!("the variable {name} is not set where Sluice runs; set it and start Sluice anew, or write ${{{name}:-a default}}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_comes_out_as_it_is_whatever_it_holds() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..1000 {
            let value: String =
                (0..random.usize(1..8)).filter_map(|_| random.choice(["$", "{", "}", "A", "key.", ":-"])).collect();
            let environment = Environment::from([("A".to_owned(), value.clone())]);
            assert_eq!(expand("<${A}|$${A}|${B:-b}>", &environment), Ok(format!("<{value}|${{A}}|b>")));
            let _ = KeyText::parse(&value, &environment);
        }
    }
}
