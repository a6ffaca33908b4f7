//! The Model Context Protocol: reading requests, deciding on them and filtering responses. No I/O.

pub mod filter;
mod request;
mod rules;

pub use request::{Call, Fault, Request, RequestId};
pub use rules::{Kind, RuleSet, Rules};

/// Whether some JSON reader would take the member `key` for `name`, which is ASCII.
///
/// Go matches members in any letter case, by Unicode's folding, and readers in C stop at a NUL.
fn reads_as(key: &str, name: &str) -> bool {
    let fold = |c: char| match c {
        '\u{17f}' => 's',
        '\u{212a}' => 'k',
        _ => c.to_ascii_lowercase(),
    };
    key.len() >= name.len() && key.chars().take_while(|c| *c != '\0').map(fold).eq(name.chars().map(fold))
}
