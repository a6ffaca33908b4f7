//! An HTTP/1 response, read from bytes as they arrive. A body is handed on as a slice of them wherever it can be.

#[cfg(test)]
mod tests;

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes};
use http::{HeaderMap, Method, StatusCode, Version, header};
use httparse::Status;
use pingora::http::ResponseHeader;
use smallvec::SmallVec;

use super::headers;

const MAX_HEADERS: usize = 256;
/// Of a header, of the trailers, and of a chunk's first line.
const MAX_HEADER_SIZE: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum InvalidResponse {
    #[error("its header is malformed")]
    Header,
    #[error("its header is too large")]
    HeaderTooLarge,
    #[error("its Content-Length is not one number")]
    Length,
    #[error("a chunk of it is malformed")]
    Chunk,
    #[error("it breaks off")]
    CutOff,
}

pub struct ResponseReader {
    state: State,
    input: Bytes,
    answers_head: bool,
    keeps_alive: bool,
    is_error: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Header,
    /// With the bytes that are still to come.
    Sized(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
    Done,
}

impl ResponseReader {
    pub fn new(asked: &Method) -> Self {
        Self {
            state: State::Header,
            input: Bytes::new(),
            answers_head: asked == Method::HEAD,
            keeps_alive: false,
            is_error: false,
        }
    }

    pub fn feed(&mut self, bytes: Bytes) {
        self.input = if self.input.is_empty() { bytes } else { [&self.input[..], &bytes].concat().into() };
    }

    /// The server has closed the connection.
    pub fn close(&mut self) -> Result<(), InvalidResponse> {
        if self.state != State::UntilClose {
            return Err(InvalidResponse::CutOff);
        }
        self.state = State::Done;
        Ok(())
    }

    pub fn awaits_header(&self) -> bool {
        self.state == State::Header
    }

    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// Whether the server has answered, and has no use for the rest of the request.
    pub fn declines_upload(&self) -> bool {
        self.is_done() && (self.is_error || !self.keeps_alive)
    }

    /// Bytes past a response's end would pass for the next response.
    pub fn leaves_connection_usable(&self) -> bool {
        self.is_done() && self.keeps_alive && self.input.is_empty()
    }

    /// The next header, if it has arrived. Informational ones may come before the last.
    pub fn header(&mut self) -> Result<Option<Box<ResponseHeader>>, InvalidResponse> {
        if !self.awaits_header() || self.input.is_empty() {
            return Ok(None);
        }
        let Some((mut head, size)) = parse_header(&self.input)? else { return self.wait().map(|()| None) };
        self.input.advance(size);
        let length = settle_length(&mut head)?;
        if head.status.is_informational() && head.status != StatusCode::SWITCHING_PROTOCOLS {
            return Ok(Some(head));
        }
        self.state = match length {
            _ if self.answers_head || matches!(head.status.as_u16(), 101 | 204 | 304) => State::Done,
            Some(0) => State::Done,
            Some(length) => State::Sized(length),
            None if is_chunked(&head.headers) => State::ChunkSize,
            None => State::UntilClose,
        };
        self.is_error = head.status >= StatusCode::BAD_REQUEST;
        self.keeps_alive = self.state != State::UntilClose && keeps_alive(&head);
        Ok(Some(head))
    }

    /// All that has arrived of the body since the last call.
    pub fn body(&mut self) -> Result<Bytes, InvalidResponse> {
        if self.awaits_header() {
            return Ok(Bytes::new());
        }
        let mut pieces = SmallVec::<[Bytes; 1]>::new();
        while !self.input.is_empty() {
            let next = match self.state {
                State::Header | State::Done => None,
                State::UntilClose => {
                    pieces.push(std::mem::take(&mut self.input));
                    None
                }
                State::Sized(left) | State::Chunk(left) => {
                    let taken = left.min(self.input.len() as u64);
                    pieces.push(self.input.split_to(taken as usize));
                    Some(self.state.after(taken))
                }
                State::ChunkSize => self.chunk_size()?,
                State::ChunkEnd => self.chunk_end()?,
                State::Trailers => self.trailers()?,
            };
            let Some(next) = next else { break };
            self.state = next;
        }
        // A slice, even an empty one, keeps all of its buffer from being used again.
        self.input = Bytes::copy_from_slice(&self.input);
        Ok(if pieces.len() > 1 { pieces.concat().into() } else { pieces.pop().unwrap_or_default() })
    }

    fn chunk_size(&mut self) -> Result<Option<State>, InvalidResponse> {
        // `httparse` takes a line without digits for the last chunk's.
        if !self.input.first().is_some_and(u8::is_ascii_hexdigit) {
            return Err(InvalidResponse::Chunk);
        }
        let parsed = httparse::parse_chunk_size(&self.input).map_err(|_| InvalidResponse::Chunk)?;
        let Status::Complete((line, size)) = parsed else { return self.wait().map(|()| None) };
        self.input.advance(line);
        Ok(Some(if size == 0 { State::Trailers } else { State::Chunk(size) }))
    }

    fn chunk_end(&mut self) -> Result<Option<State>, InvalidResponse> {
        match self.input[..] {
            [b'\r'] => return Ok(None),
            [b'\r', b'\n', ..] => self.input.advance(2),
            _ => return Err(InvalidResponse::Chunk),
        }
        Ok(Some(State::ChunkSize))
    }

    /// They are left out, since Pingora cannot send any on HTTP/1.
    fn trailers(&mut self) -> Result<Option<State>, InvalidResponse> {
        let empty_line = || memchr::memmem::find(&self.input, b"\r\n\r\n").map(|at| at + 4);
        let end = if self.input.starts_with(b"\r\n") { Some(2) } else { empty_line() };
        let Some(end) = end else { return self.wait().map(|()| None) };
        self.input.advance(end);
        Ok(Some(State::Done))
    }

    /// Keeps the input until more comes.
    fn wait(&self) -> Result<(), InvalidResponse> {
        if self.input.len() > MAX_HEADER_SIZE { Err(InvalidResponse::HeaderTooLarge) } else { Ok(()) }
    }
}

impl State {
    fn after(self, taken: u64) -> Self {
        match self {
            Self::Sized(left) if left == taken => Self::Done,
            Self::Chunk(left) if left == taken => Self::ChunkEnd,
            Self::Sized(left) => Self::Sized(left - taken),
            Self::Chunk(left) => Self::Chunk(left - taken),
            other => other,
        }
    }
}

/// With its size in `input`.
fn parse_header(input: &[u8]) -> Result<Option<(Box<ResponseHeader>, usize)>, InvalidResponse> {
    let mut lines = [MaybeUninit::uninit(); MAX_HEADERS];
    let mut parsed = httparse::Response::new(&mut []);
    let mut parser = httparse::ParserConfig::default();
    parser.allow_spaces_after_header_name_in_responses(true);
    parser.allow_obsolete_multiline_headers_in_responses(true);
    let status = parser.parse_response_with_uninit_headers(&mut parsed, input, &mut lines);
    let Status::Complete(size) = status.map_err(|_| InvalidResponse::Header)? else { return Ok(None) };

    // The header lasts as long as its stream, so it gets bytes of its own.
    let own = Bytes::copy_from_slice(&input[..size]);
    let slice = |part: &[u8]| match part.as_ptr().addr().checked_sub(input.as_ptr().addr()) {
        Some(start) if !part.is_empty() => own.slice(start..start + part.len()),
        _ => Bytes::new(),
    };
    let build = || -> pingora::Result<_> {
        let mut head = ResponseHeader::build(parsed.code.unwrap_or_default(), Some(parsed.headers.len() + 4))?;
        head.set_version(if parsed.version == Some(0) { Version::HTTP_10 } else { Version::HTTP_11 });
        head.set_reason_phrase(parsed.reason)?;
        for line in parsed.headers.iter() {
            head.append_header(slice(line.name.as_bytes()), pingora::http::header_value_from_raw(slice(line.value)))?;
        }
        Ok(Box::new(head))
    };
    Ok(Some((build().map_err(|_| InvalidResponse::Header)?, size)))
}

/// Leaves the header with one way at most to tell where the body ends, and returns the length if it is that.
fn settle_length(head: &mut ResponseHeader) -> Result<Option<u64>, InvalidResponse> {
    let mut lines = head.headers.get_all(header::CONTENT_LENGTH).iter().peekable();
    if lines.peek().is_none() {
        return Ok(None);
    }
    if head.headers.contains_key(header::TRANSFER_ENCODING) {
        head.remove_header(&header::CONTENT_LENGTH);
        return Ok(None);
    }
    let number = |text: &[u8]| {
        let digits = Some(text.trim_ascii()).filter(|digits| digits.iter().all(u8::is_ascii_digit))?;
        str::from_utf8(digits).ok()?.parse::<u64>().ok()
    };
    let items = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    let lengths: SmallVec<[_; 1]> = items.map(number).collect();
    let length = lengths[0].filter(|_| lengths.iter().all(|other| *other == lengths[0]));
    let length = length.ok_or(InvalidResponse::Length)?;
    if lengths.len() > 1 {
        head.insert_header(header::CONTENT_LENGTH, length).map_err(|_| InvalidResponse::Length)?;
    }
    Ok(Some(length))
}

fn is_chunked(head: &HeaderMap) -> bool {
    headers::tokens(head, header::TRANSFER_ENCODING).last().is_some_and(|last| last.eq_ignore_ascii_case(b"chunked"))
}

fn keeps_alive(head: &ResponseHeader) -> bool {
    let says = |word| headers::connection_says(&head.headers, word);
    let is_persistent = match head.version {
        Version::HTTP_10 => says("keep-alive") && !head.headers.contains_key(header::TRANSFER_ENCODING),
        _ => true,
    };
    is_persistent && !says("close") && head.status != StatusCode::SWITCHING_PROTOCOLS
}
