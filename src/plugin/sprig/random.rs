//! Random text and numbers, from the system's source.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::rand::{SystemRandom, generate};

use super::{Arguments, Family, MAX_ITEMS, Outcome, at_most};

pub const FUNCTIONS: Family = &[
    ("uuidv4", |_| Ok(uuid::Uuid::new_v4().to_string().into())),
    ("randAlpha", |a| text(a, char::is_ascii_alphabetic)),
    ("randAlphaNum", |a| text(a, char::is_ascii_alphanumeric)),
    ("randNumeric", |a| text(a, char::is_ascii_digit)),
    ("randAscii", |a| text(a, |_| true)),
    ("randBytes", |a| {
        let length = at_most(MAX_ITEMS, a.count(0))?;
        let bytes = (0..length).map(|_| below(256).map(|byte| byte as u8));
        Ok(BASE64_STANDARD.encode(bytes.collect::<Result<Vec<_>, _>>()?).into())
    }),
    ("randInt", |a| {
        let choices = if a.int(0) < a.int(1) { a.int(1).abs_diff(a.int(0)) } else { 0 };
        Ok(a.int(0).saturating_add_unsigned(below(choices)?).into())
    }),
    ("shuffle", |a| {
        let mut characters: Vec<_> = a.text(0).chars().collect();
        for place in 1..characters.len() {
            characters.swap(place, below(place as u64 + 1)? as usize);
        }
        Ok(String::from_iter(characters).into())
    }),
];

fn below(bound: u64) -> Result<u64, &'static str> {
    let bytes = generate(&SystemRandom::new()).map_err(|_| "there is no random source")?;
    let number = u128::from_le_bytes(bytes.expose()).checked_rem(bound.into());
    Ok(number.ok_or("the range is empty")? as u64)
}

fn text(a: Arguments, is_allowed: fn(&char) -> bool) -> Outcome {
    let alphabet: Vec<_> = (' '..='~').filter(is_allowed).collect();
    let length = at_most(MAX_ITEMS, a.count(0))?;
    let characters = (0..length).map(|_| below(alphabet.len() as u64).map(|place| alphabet[place as usize]));
    Ok(characters.collect::<Result<String, _>>()?.into())
}
