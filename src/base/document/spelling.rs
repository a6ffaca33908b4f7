//! The known name that an unknown one was probably meant to be.

/// How alike two names are, from 0 to 1, for the one to be suggested for the other.
const RESEMBLES: f64 = 0.55;
/// And for the one to be taken for a slip of the pen.
const MISSPELLS: f64 = 0.75;
/// Comparing takes the product of the lengths.
const MAX_LENGTH: usize = 64;

#[derive(Debug, Clone, PartialEq)]
pub struct Nearest {
    pub name: String,
    pub likeness: f64,
}

impl Nearest {
    pub fn among<'a>(known: impl IntoIterator<Item = &'a str>, name: &str) -> Option<Self> {
        let candidates = known.into_iter().map(|known| (known, likeness(known, name)));
        let (name, likeness) = candidates.max_by(|a, b| a.1.total_cmp(&b.1))?;
        (likeness >= RESEMBLES).then(|| Self { name: name.to_owned(), likeness })
    }

    pub fn is_misspelt(&self) -> bool {
        self.likeness >= MISSPELLS
    }
}

/// The end of a message, if there is something to suggest.
pub fn suggestion(nearest: Option<&Nearest>) -> String {
    nearest.map(|nearest| format!("; did you mean {:?}?", nearest.name)).unwrap_or_default()
}

pub fn misspells(name: &str, known: &str) -> bool {
    likeness(name, known) >= MISSPELLS
}

/// Letter case and the signs between words make no difference.
fn likeness(a: &str, b: &str) -> f64 {
    let letters = |name: &str| -> String {
        name.chars().filter(|c| c.is_alphanumeric()).take(MAX_LENGTH).map(|c| c.to_ascii_lowercase()).collect()
    };
    let [a, b] = [a, b].map(letters);
    1.0 - strsim::osa_distance(&a, &b) as f64 / a.len().max(b.len()).max(1) as f64
}
