//! One whole body, or one event's data: JSON to be filtered, or text in which no item can hide.

use super::message::Messages;
use super::output::Output;
use super::{Audience, Simd, Unreadable};

#[derive(Default)]
#[allow(clippy::large_enum_variant, reason = "a box would cost every message an allocation")]
pub enum Payload {
    #[default]
    Unknown,
    Json(Messages),
    Text,
}

/// Passes on leading white space and the bytes of a byte-order mark. Returns the byte that follows them.
pub fn pass_preamble(chunk: &mut &[u8], out: &mut Output<'_>) -> Option<u8> {
    let length = chunk.iter().take_while(|byte| b" \t\r\n\xEF\xBB\xBF".contains(byte)).count();
    let (preamble, rest) = chunk.split_at(length);
    out.extend_from_slice(preamble);
    *chunk = rest;
    rest.first().copied()
}

impl Payload {
    pub fn feed(
        &mut self,
        mut chunk: &[u8],
        simd: Simd,
        audience: &mut dyn Audience,
        out: &mut Output<'_>,
    ) -> Result<(), Unreadable> {
        if let Self::Unknown = self {
            *self = match pass_preamble(&mut chunk, out) {
                None => return Ok(()),
                Some(first @ (b'{' | b'[')) => Self::Json(Messages::new(first == b'[')),
                Some(_) => Self::Text,
            };
        }
        if let Self::Json(messages) = self {
            return messages.feed(chunk, simd, audience, out);
        }
        // A brace could open a list behind some rubbish, and control bytes mean an encoding that was not declared.
        if chunk.iter().any(|byte| *byte == b'{' || (byte.is_ascii_control() && !byte.is_ascii_whitespace())) {
            return Err(Unreadable::Malformed);
        }
        out.extend_from_slice(chunk);
        Ok(())
    }

    /// Takes note of a line break that is not among the bytes fed.
    pub fn line_break(&mut self) -> Result<(), Unreadable> {
        if let Self::Json(messages) = self { messages.line_break() } else { Ok(()) }
    }

    pub fn finish(&self) -> Result<(), Unreadable> {
        match self {
            Self::Json(messages) if !messages.is_complete() => Err(Unreadable::CutOff),
            _ => Ok(()),
        }
    }
}
