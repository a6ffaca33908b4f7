//! Server-sent events: framing passes as it is, and each event's data goes through a [`Payload`].
//!
//! Lines pass at once, so an item that is spread over several `data:` lines comes out on the last of them.

use smallvec::SmallVec;

use super::output::Output;
use super::payload::Payload;
use super::{Audience, Simd, Unreadable};

const LONGEST_FIELD: usize = "event".len();

#[derive(Default)]
pub struct EventStream {
    line: Line,
    /// The start of a line whose field is not known yet.
    field: SmallVec<[u8; LONGEST_FIELD + 1]>,
    /// A line feed that comes next belongs to the same line ending.
    after_carriage_return: bool,
    data: Payload,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum Line {
    #[default]
    Starting,
    Data,
    Passed,
    /// Clients ignore an unknown field, but it could hold a list. It becomes an empty comment.
    Blanked,
}

impl EventStream {
    pub fn feed(
        &mut self,
        mut chunk: &[u8],
        simd: Simd,
        audience: &mut dyn Audience,
        out: &mut Output<'_>,
    ) -> Result<(), Unreadable> {
        while let [first, rest @ ..] = chunk {
            if std::mem::take(&mut self.after_carriage_return) && *first == b'\n' {
                out.push(b'\n');
                chunk = rest;
                continue;
            }
            let (mut text, ending) = chunk.split_at(memchr::memchr2(b'\r', b'\n', chunk).unwrap_or(chunk.len()));
            self.read_field(&mut text, out);
            match self.line {
                Line::Data => self.data.feed(text, simd, audience, out)?,
                Line::Passed => out.extend_from_slice(text),
                Line::Starting | Line::Blanked => {}
            }
            let [ending, rest @ ..] = ending else { break };
            self.end_line(out)?;
            out.push(*ending);
            self.after_carriage_return = *ending == b'\r';
            chunk = rest;
        }
        Ok(())
    }

    pub fn finish(&self) -> Result<(), Unreadable> {
        self.data.finish()
    }

    fn read_field(&mut self, text: &mut &[u8], out: &mut Output<'_>) {
        while self.line == Line::Starting
            && let Some(&byte) = text.split_off_first()
        {
            self.field.push(byte);
            if byte == b':' || self.field.len() > LONGEST_FIELD {
                self.classify(out);
            }
        }
    }

    fn classify(&mut self, out: &mut Output<'_>) {
        self.line = match self.field.strip_suffix(b":").unwrap_or(&self.field) {
            b"data" => Line::Data,
            b"" | b"event" | b"id" | b"retry" => Line::Passed,
            _ => Line::Blanked,
        };
        out.extend_from_slice(if self.line == Line::Blanked { b":" } else { &self.field });
        self.field.clear();
    }

    fn end_line(&mut self, out: &mut Output<'_>) -> Result<(), Unreadable> {
        if !self.field.is_empty() {
            self.classify(out);
        }
        match std::mem::take(&mut self.line) {
            Line::Starting => std::mem::take(&mut self.data).finish(),
            Line::Data => self.data.line_break(),
            Line::Passed | Line::Blanked => Ok(()),
        }
    }
}
