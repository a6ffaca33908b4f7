//! How much a JSON text would become, found without building any of it.

/// For a document from a caller. A tree takes about a hundred bytes for each value, however short its text.
pub const MAX_VALUES: usize = 1_000_000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Extent {
    /// Never less than the number of values. An empty list or object counts twice.
    pub values: usize,
    pub depth: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the JSON is over the limit of {0} values")]
pub struct TooManyValues(pub usize);

impl Extent {
    /// The text need not be valid. A parser builds no more than this before it finds the fault.
    pub fn of(mut json: &[u8]) -> Self {
        let mut extent = Self { values: 1, depth: 0 };
        let mut depth = 0_usize;
        while let Some(byte) = json.split_off_first() {
            match byte {
                b'"' => json = after_string(json),
                b',' => extent.values += 1,
                b'[' | b'{' => {
                    depth += 1;
                    extent.values += 1;
                    extent.depth = extent.depth.max(depth);
                }
                b']' | b'}' => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
        extent
    }
}

fn after_string(mut rest: &[u8]) -> &[u8] {
    while let Some(at) = memchr::memchr2(b'"', b'\\', rest) {
        if rest[at] == b'"' {
            return &rest[at + 1..];
        }
        rest = rest.get(at + 2..).unwrap_or_default();
    }
    &[]
}

pub fn check_values(json: &[u8], limit: usize) -> Result<(), TooManyValues> {
    if json.len() > limit && Extent::of(json).values > limit { Err(TooManyValues(limit)) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn document(random: &mut fastrand::Rng, depth: usize) -> (Value, Extent) {
        if depth == 0 || random.u8(..3) == 0 {
            let text: String = (0..4).map(|_| random.choice(['"', '\\', ',', '[', '}']).unwrap()).collect();
            return (json!(text), Extent { values: 1, depth: 0 });
        }
        let (items, extents): (Vec<_>, Vec<_>) = (0..random.usize(1..4)).map(|_| document(random, depth - 1)).unzip();
        let values = 1 + extents.iter().map(|extent| extent.values).sum::<usize>();
        let depth = 1 + extents.iter().map(|extent| extent.depth).max().unwrap();
        let named = items.iter().enumerate().map(|(index, item)| (format!("[{index},"), item.clone()));
        (if random.bool() { named.collect() } else { items.into() }, Extent { values, depth })
    }

    #[test]
    fn counts_what_a_parser_would_build() {
        for seed in 0..2000 {
            let (value, extent) = document(&mut fastrand::Rng::with_seed(seed), 5);
            assert_eq!(Extent::of(value.to_string().as_bytes()), extent, "{value}");
        }
    }
}
