//! One request on an HTTP/1 connection to an upstream. What is queued goes out in one write, while the response is
//! listened for.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::os::fd::RawFd;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use http::header;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::{Digest, Stream};
use pingora::{Error, ErrorType, Result};
use tokio::io::{AsyncReadExt, AsyncWrite};

use crate::protocol::http::response_reader::{InvalidResponse, ResponseReader};
use crate::protocol::http::{body, headers};

const READ_SIZE: usize = 256 << 10;
/// A smaller read is copied, so that whoever keeps it does not keep a whole buffer.
const SLICED_SIZE: usize = 32 << 10;
/// No more of an upload is taken on while this much waits to be written.
const QUEUE_SIZE: usize = 16 << 10;

thread_local! {
    /// Shared by all connections, so that one that waits holds no memory.
    static READ_BUFFER: RefCell<BytesMut> = RefCell::default();
}

pub struct Connection {
    stream: Stream,
    pub is_reused: bool,
    queued: BytesMut,
    needs_flush: bool,
    asks_to_close: bool,
    upload: Upload,
    response: ResponseReader,
}

enum Upload {
    /// With the bytes that are still to be queued.
    Sized(u64),
    Chunked,
    Complete,
    /// The server may have answered before it stopped reading, so this is told only if it has not.
    Failed(io::ErrorKind),
}

impl Connection {
    pub(super) fn new(stream: Stream, is_reused: bool) -> Self {
        let response = ResponseReader::new(&http::Method::GET);
        Self {
            stream,
            is_reused,
            queued: BytesMut::new(),
            needs_flush: false,
            asks_to_close: false,
            upload: Upload::Sized(0),
            response,
        }
    }

    pub fn socket(&self) -> RawFd {
        self.stream.id()
    }

    /// `None` without TLS.
    pub fn digest(&self) -> Option<Digest> {
        Some(Digest { ssl_digest: Some(self.stream.get_ssl_digest()?), ..Digest::default() })
    }

    /// Follow with [`Self::queue_body`], also where there is none.
    pub fn queue_header(&mut self, request: &RequestHeader) {
        self.queued.reserve(1000);
        for part in [request.method.as_str().as_bytes(), b" ", request.raw_path(), b" HTTP/1.1\r\n"] {
            self.queued.extend_from_slice(part);
        }
        request.header_to_h1_wire(&mut self.queued);
        self.queued.extend_from_slice(b"\r\n");
        self.response = ResponseReader::new(&request.method);
        self.asks_to_close = headers::connection_says(&request.headers, "close");
        self.upload = match body::declared_length(&request.headers) {
            None if request.headers.contains_key(header::TRANSFER_ENCODING) => Upload::Chunked,
            length => Upload::Sized(length.unwrap_or(0)),
        };
    }

    pub fn queue_body(&mut self, chunk: &[u8], is_last: bool) -> Result<()> {
        match &mut self.upload {
            Upload::Sized(left) => {
                // The server would take what is over for a request, and a next request for what is missing.
                let after = left.checked_sub(chunk.len() as u64).filter(|after| !is_last || *after == 0);
                *left = after.ok_or_else(|| Error::new_down(ErrorType::InvalidHTTPHeader))?;
                self.queued.extend_from_slice(chunk);
            }
            Upload::Chunked => {
                if !chunk.is_empty() {
                    for part in [format!("{:X}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"] {
                        self.queued.extend_from_slice(part);
                    }
                }
                self.queued.extend_from_slice(if is_last { b"0\r\n\r\n" } else { b"" });
            }
            Upload::Complete | Upload::Failed(_) => return Ok(()),
        }
        if is_last {
            self.upload = Upload::Complete;
        }
        Ok(())
    }

    pub fn has_room(&self) -> bool {
        self.queued.len() < QUEUE_SIZE
    }

    /// The next header, if it has arrived.
    pub fn header(&mut self) -> Result<Option<Box<ResponseHeader>>> {
        self.response.header().map_err(invalid)
    }

    /// What has arrived of the body since the last call.
    pub fn body(&mut self) -> Result<Bytes> {
        self.response.body().map_err(invalid)
    }

    pub fn has_response_ended(&self) -> bool {
        self.response.is_done()
    }

    /// Nothing is left to do, in either direction.
    pub fn is_finished(&self) -> bool {
        let has_upload_ended = !self.is_writing() && matches!(self.upload, Upload::Complete | Upload::Failed(_));
        (self.has_response_ended() && has_upload_ended) || self.response.declines_upload()
    }

    pub(super) fn into_reusable(self) -> Option<Stream> {
        let is_sent = matches!(self.upload, Upload::Complete) && !self.is_writing();
        (is_sent && !self.asks_to_close && self.response.leaves_connection_usable()).then_some(self.stream)
    }

    /// Waits until more of the response has arrived, or there is room for more of the request. Safe to cancel.
    pub fn progress(&mut self) -> impl Future<Output = Result<()>> {
        poll_fn(|context| {
            if self.is_writing()
                && let Poll::Ready(written) = self.poll_write(context)
            {
                self.queued = BytesMut::new();
                self.needs_flush = false;
                if let Err(error) = written {
                    self.upload = Upload::Failed(error.kind());
                }
                if self.has_response_ended() || !matches!(self.upload, Upload::Complete) {
                    return Poll::Ready(Ok(()));
                }
            }
            if self.has_response_ended() { Poll::Pending } else { self.poll_read(context) }
        })
    }

    fn is_writing(&self) -> bool {
        !self.queued.is_empty() || self.needs_flush
    }

    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.needs_flush = true;
        while !self.queued.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.queued))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.queued.advance(written),
            }
        }
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<Result<()>> {
        let read = READ_BUFFER.with_borrow_mut(|buffer| {
            // While a slow client holds a slice of the last buffer, that one is left to it.
            if !buffer.try_reclaim(READ_SIZE) {
                *buffer = BytesMut::with_capacity(READ_SIZE);
            }
            if ready!(pin!(self.stream.read_buf(buffer)).poll(context))? >= SLICED_SIZE {
                return Poll::Ready(Ok(buffer.split().freeze()));
            }
            let copy = Bytes::copy_from_slice(buffer);
            buffer.clear();
            Poll::Ready(io::Result::Ok(copy))
        });
        let outcome = match (ready!(read), &self.upload) {
            (Ok(bytes), _) if !bytes.is_empty() => {
                self.response.feed(bytes);
                Ok(())
            }
            (_, Upload::Failed(kind)) if self.response.awaits_header() => {
                Err(Error::because(ErrorType::WriteError, "while sending a request", io::Error::from(*kind)).into_up())
            }
            (Ok(_), _) => self.response.close().map_err(invalid),
            (Err(error), _) => Err(Error::because(ErrorType::ReadError, "while reading a response", error).into_up()),
        };
        Poll::Ready(outcome)
    }
}

fn invalid(fault: InvalidResponse) -> Box<Error> {
    let kind = match fault {
        InvalidResponse::CutOff => ErrorType::ConnectionClosed,
        InvalidResponse::Chunk => ErrorType::Custom("InvalidChunk"),
        _ => ErrorType::InvalidHTTPHeader,
    };
    Error::because(kind, "while reading a response", fault).into_up()
}
