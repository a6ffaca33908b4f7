//! A client's connection, which sends the end of a chunked response in one write.
//!
//! Pingora sends the header, each chunk and the end mark in a system call each, also when it has them all at once.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use async_trait::async_trait;
use bytes::{Buf, BytesMut};
use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::tls::{SslDigest, TlsRef};
use pingora::protocols::{
    ALPN, GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream, TimingDigest,
    UniqueID, UniqueIDType,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::base::deadline;

const END_MARK: &[u8] = b"0\r\n\r\n";
/// Copying more than this costs more than the system call that it saves.
const MAX_GATHERED: usize = 16 << 10;

#[derive(Debug)]
pub struct Wire {
    inner: Stream,
    /// The last writes of a response, held while [`deadline::is_ending`] says that the end mark comes next.
    gathered: BytesMut,
}

impl Wire {
    pub fn new(inner: Stream) -> Self {
        Self { inner, gathered: BytesMut::new() }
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

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        if self.gathered.len() + length <= MAX_GATHERED && deadline::is_ending() {
            self.gathered.reserve(length.max(2048));
            slices.iter().for_each(|slice| self.gathered.extend_from_slice(slice));
            return Poll::Ready(Ok(length));
        }
        ready!(self.poll_drain(context))?;
        match slices {
            [only] => Pin::new(&mut self.inner).poll_write(context, only),
            _ => Pin::new(&mut self.inner).poll_write_vectored(context, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.gathered.ends_with(END_MARK) {
            deadline::set_ending(false);
        } else if !self.gathered.is_empty() && deadline::is_ending() {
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

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(context, buffer)
    }
}

#[async_trait]
impl Shutdown for Wire {
    async fn shutdown(&mut self) {
        Shutdown::shutdown(&mut *self.inner).await;
    }
}

#[async_trait]
impl Peek for Wire {
    async fn try_peek(&mut self, buffer: &mut [u8]) -> io::Result<bool> {
        self.inner.try_peek(buffer).await
    }
}

macro_rules! pass_on {
    ($($trait:ident { $($method:ident -> $result:ty),* })*) => {$(
        impl $trait for Wire {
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
