//! What the commands print: a table for people, or JSON.

use std::io::Write;

use serde_json::Value;

use crate::base::document;

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl Output {
    pub fn show(self, answer: &Value, for_people: impl FnOnce() -> String) {
        print(&if self.json { format!("{answer:#}\n") } else { for_people() });
    }
}

/// A reader that has gone, such as `head`, is no error.
pub fn print(text: &str) {
    let _ = std::io::stdout().write_all(text.as_bytes());
}

/// The first row is the heading.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> =
        std::iter::once(heading.map(String::from)).chain(rows).map(|row| row.map(|text| visible(&text))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: String =
            row.iter().zip(widths).map(|(text, width)| format!("{text:0$}  ", width.min(100))).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

/// What a server or an agent wrote must neither steer the terminal nor hide from its reader.
pub fn visible(text: &str) -> String {
    let shown = |c: char| match c {
        '"' | '\'' | '\\' => c.to_string(),
        // These count as letters, and show as nothing.
        '\u{115f}' | '\u{1160}' | '\u{3164}' | '\u{ffa0}' => c.escape_unicode().to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().map(shown).collect()
}

/// A list has commas between its items, and nothing is a dash.
pub fn cell(value: &Value) -> String {
    let text = match value {
        Value::Array(items) => items.iter().map(document::as_text).collect::<Vec<_>>().join(", "),
        other => document::as_text(other).into_owned(),
    };
    if text.is_empty() { "-".to_owned() } else { text }
}

pub fn rows(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}
