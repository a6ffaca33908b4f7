//! Upper and lower case, and the ways to write a name of several words.

use super::Family;

pub const FUNCTIONS: Family = &[
    ("upper", |a| Ok(a.text(0).to_uppercase().into())),
    ("lower", |a| Ok(a.text(0).to_lowercase().into())),
    ("title", |a| Ok(each_initial(&a.text(0), ends_word, str::to_uppercase).into())),
    ("untitle", |a| Ok(each_initial(&a.text(0), char::is_whitespace, str::to_lowercase).into())),
    ("swapcase", |a| Ok(a.text(0).chars().map(swapped).collect::<String>().into())),
    ("camelcase", |a| Ok(camel(&a.text(0)).into())),
    ("snakecase", |a| Ok(separated(&a.text(0), '_').into())),
    ("kebabcase", |a| Ok(separated(&a.text(0), '-').into())),
];

fn ends_word(c: char) -> bool {
    c.is_whitespace() || c.is_ascii() && !c.is_alphanumeric() && c != '_'
}

fn is_joiner(c: char) -> bool {
    c == '_' || c == '-' || c.is_whitespace()
}

fn each_initial(text: &str, ends_word: fn(char) -> bool, change: fn(&str) -> String) -> String {
    let words = text.split_inclusive(ends_word).map(|word| word.split_at(word.ceil_char_boundary(1)));
    words.map(|(initial, rest)| change(initial) + rest).collect()
}

fn swapped(c: char) -> String {
    if c.is_uppercase() { c.to_lowercase().collect() } else { c.to_uppercase().collect() }
}

fn camel(text: &str) -> String {
    let mut out = String::new();
    let mut has_word = false;
    for piece in text.split_inclusive(is_joiner) {
        if !piece.starts_with(is_joiner) {
            if has_word {
                // The joiner before this word.
                out.pop();
            }
            has_word = true;
        }
        let (initial, rest) = piece.split_at(piece.ceil_char_boundary(1));
        let capitals = rest.find(|c: char| !c.is_uppercase() || !initial.starts_with(char::is_uppercase));
        let (capitals, rest) = rest.split_at(capitals.unwrap_or(rest.len()));
        out.extend([&initial.to_uppercase(), &capitals.to_lowercase(), rest]);
    }
    out
}

fn separated(text: &str, joiner: char) -> String {
    let mut out = String::new();
    let mut previous = joiner;
    let mut is_in_number = false;
    for (place, c) in text.char_indices() {
        let rest = &text[place + c.len_utf8()..];
        let starts_word = if c.is_numeric() {
            // Digits go with the small letters after them, as in `http_2xx`, or else with the word before.
            let opens = || rest.trim_start_matches(char::is_numeric).starts_with(char::is_lowercase);
            previous.is_alphabetic() && !is_in_number && opens()
        } else {
            c.is_uppercase()
                && previous.is_alphanumeric()
                && (!previous.is_uppercase() || rest.starts_with(char::is_lowercase))
        };
        is_in_number = c.is_numeric() || is_in_number && c.is_lowercase();
        out.extend(starts_word.then_some(joiner));
        out.extend(if is_joiner(c) { joiner } else { c }.to_lowercase());
        previous = c;
    }
    out
}
