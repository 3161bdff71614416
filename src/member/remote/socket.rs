//! A TCP connection that counts what arrives, by which each side judges whether the other is alive.
//!
//! Bytes are counted, not answers, because on a slow link an answer can be a long time coming.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::TcpStream;

use super::limits::BEAT;

/// TLS reads a few KiB at a time, which would cost a system call each.
const READ_BUFFER: usize = 128 << 10;

pub struct Socket {
    stream: BufReader<TcpStream>,
    received: Received,
}

#[derive(Clone, Default)]
pub struct Received(Arc<AtomicU64>);

impl Socket {
    pub fn new(stream: TcpStream) -> io::Result<(Self, Received)> {
        stream.set_nodelay(true)?;
        let received = Received::default();
        Ok((
            Self {
                stream: BufReader::with_capacity(READ_BUFFER, stream),
                received: received.clone(),
            },
            received,
        ))
    }
}

impl Received {
    pub fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Returns once nothing has arrived for `limit`. Time is added up in short steps, so that a
    /// process that was itself stopped does not blame the other side.
    pub async fn silence(&self, limit: Duration) {
        let step = BEAT / 2;
        let mut quiet = Duration::ZERO;
        while quiet < limit {
            let before = self.bytes();
            tokio::time::sleep(step).await;
            quiet = if self.bytes() == before { quiet + step } else { Duration::ZERO };
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let result = Pin::new(&mut self.stream).poll_read(cx, buffer);
        self.received.0.fetch_add((buffer.filled().len() - before) as u64, Relaxed);
        result
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
