//! A client's connection, which sends all that is ready of a response in one write.
//!
//! Pingora sends the header, each chunk and the end mark in a system call each, also when it has them all at once.
//! It also closes a connection with an upload unread, whose reset can take the response away from the client.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Buf, Bytes, BytesMut};
use pingora::protocols::http::{HttpTask, ServerSession};
use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::tls::{SslDigest, TlsRef};
use pingora::protocols::{
    ALPN, GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream, TimingDigest,
    UniqueID, UniqueIDType,
};
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Copying more than this costs more than the system call that it saves.
const MAX_GATHERED: usize = 16 << 10;

/// How long the rest of an upload is discarded, while the client reads why.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub struct CorkedStream {
    /// The response has begun before the request's body was read.
    has_unread_body: AtomicBool,
    inner: Stream,
    /// While set, small writes are gathered.
    is_corked: AtomicBool,
    gathered: BytesMut,
}

/// Returns whether the response has ended.
pub async fn write(session: &mut ServerSession, tasks: impl IntoIterator<Item = HttpTask>) -> pingora::Result<bool> {
    // The last task must be one that writes, or those before it would stay gathered.
    let is_empty =
        |task: &HttpTask| matches!(task, HttpTask::Body(chunk, false) if chunk.as_ref().is_none_or(Bytes::is_empty));
    let mut tasks = tasks.into_iter().filter(|task| !is_empty(task)).peekable();
    let mut has_ended = false;
    while let Some(task) = tasks.next() {
        if let Some(stream) = stream_of(session) {
            stream.is_corked.store(tasks.peek().is_some_and(|next| !matches!(next, HttpTask::Failed(_))), Relaxed);
        }
        // Given several at once, Pingora would copy their bodies.
        has_ended = session.response_duplex_vec(vec![task]).await?;
    }
    Ok(has_ended)
}

/// For the start of a response.
pub fn linger_if_unread(session: &mut ServerSession) {
    let has_unread_body = !session.is_body_done();
    if let Some(stream) = stream_of(session) {
        stream.has_unread_body.store(has_unread_body, Relaxed);
    }
}

fn stream_of(session: &ServerSession) -> Option<&CorkedStream> {
    session.stream()?.as_any().downcast_ref()
}

impl Drop for CorkedStream {
    fn drop(&mut self) {
        if !*self.has_unread_body.get_mut() {
            return;
        }
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let mut stream = std::mem::replace(&mut self.inner, Box::new(io::Cursor::new(Vec::new())));
        let discard = async move {
            let _ = tokio::io::AsyncWriteExt::shutdown(&mut stream).await;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        runtime.spawn(tokio::time::timeout(LINGER, discard));
    }
}

impl CorkedStream {
    pub fn new(inner: Stream) -> Self {
        Self {
            inner,
            has_unread_body: AtomicBool::new(false),
            is_corked: AtomicBool::new(false),
            gathered: BytesMut::new(),
        }
    }

    fn poll_drain(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.gathered.is_empty() {
            match ready!(Pin::new(&mut self.inner).poll_write(context, &self.gathered))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written if written == self.gathered.len() => self.gathered = BytesMut::new(),
                written => self.gathered.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for CorkedStream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        if *self.is_corked.get_mut() && self.gathered.len() + length <= MAX_GATHERED {
            self.gathered.reserve(length.max(2048));
            for slice in slices {
                self.gathered.extend_from_slice(slice);
            }
            return Poll::Ready(Ok(length));
        }
        while !self.gathered.is_empty() {
            let Self { gathered, inner, .. } = &mut *self;
            let all: SmallVec<[_; 4]> =
                [io::IoSlice::new(gathered)].into_iter().chain(slices.iter().copied()).collect();
            let written = ready!(Pin::new(inner).poll_write_vectored(context, &all))?;
            drop(all);
            if written == 0 || written > gathered.len() {
                return Poll::Ready(Ok(written.saturating_sub(std::mem::take(gathered).len())));
            }
            gathered.advance(written);
        }
        match slices {
            [only] => Pin::new(&mut self.inner).poll_write(context, only),
            _ => Pin::new(&mut self.inner).poll_write_vectored(context, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if *self.is_corked.get_mut() && !self.gathered.is_empty() {
            return Poll::Ready(Ok(()));
        }
        ready!(self.poll_drain(context))?;
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(context))?;
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}

impl AsyncRead for CorkedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(context, buffer)
    }
}

#[async_trait]
impl Shutdown for CorkedStream {
    async fn shutdown(&mut self) {
        Shutdown::shutdown(&mut *self.inner).await;
    }
}

#[async_trait]
impl Peek for CorkedStream {
    async fn try_peek(&mut self, buffer: &mut [u8]) -> io::Result<bool> {
        self.inner.try_peek(buffer).await
    }
}

macro_rules! pass_on {
    ($($trait:ident { $($method:ident -> $result:ty),* })*) => {$(
        impl $trait for CorkedStream {
            $(fn $method(&self) -> $result {
                self.inner.$method()
            })*
        }
    )*};
}

pass_on! {
    UniqueID { id -> UniqueIDType }
    Ssl { get_ssl -> Option<&TlsRef>, get_ssl_digest -> Option<Arc<SslDigest>>, selected_alpn_proto -> Option<ALPN> }
    GetTimingDigest { get_timing_digest -> Vec<Option<TimingDigest>> }
    GetProxyDigest { get_proxy_digest -> Option<Arc<ProxyDigest>> }
    GetSocketDigest { get_socket_digest -> Option<Arc<SocketDigest>> }
}
