//! One accepted connection, and when it must end.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use gridseal_api::time;
use gridseal_client::Peer;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tokio_rustls::server::TlsStream;
use tonic::transport::server::Connected;

use crate::Node;

/// For how long a connection without a good certificate may go without making a call.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// New calls are refused as soon as a certificate lapses; answers on their way get this long.
const LAST_WORDS: Duration = Duration::from_millis(500);

/// Who is at the other end. Every request carries one.
#[derive(Clone)]
pub(super) struct Caller(Arc<Shared>);

struct Shared {
    peer: Option<Peer>,
    is_certified: bool,
    called: Notify,
}

impl Caller {
    fn new(peer: Option<Peer>, is_certified: bool) -> Self {
        Self(Arc::new(Shared {
            peer,
            is_certified,
            called: Notify::new(),
        }))
    }

    pub(super) fn peer(&self) -> Option<&Peer> {
        self.0.peer.as_ref()
    }

    /// Whether its certificate was good when it connected.
    pub(super) fn is_certified(&self) -> bool {
        self.0.is_certified
    }

    pub(super) fn note_call(&self) {
        self.0.called.notify_one();
    }

    async fn until_idle(self) {
        while tokio::time::timeout(IDLE_TIMEOUT, self.0.called.notified())
            .await
            .is_ok()
        {}
    }
}

/// A TLS connection that closes itself when its welcome runs out, which also ends its streams.
pub(super) struct Connection {
    stream: TlsStream<TcpStream>,
    caller: Caller,
    /// `None` once it has run out.
    welcome: Option<BoxFuture<'static, ()>>,
    _permit: OwnedSemaphorePermit,
}

impl Connection {
    /// Lasts until the peer's certificate expires or is revoked.
    pub(super) fn certified(
        stream: TlsStream<TcpStream>,
        peer: Peer,
        node: &Node,
        permit: OwnedSemaphorePermit,
    ) -> Self {
        let (revocations, serial) = (node.revocations().clone(), peer.serial);
        let left = Duration::from_secs(peer.expires_at).saturating_sub(time::since_epoch());
        let welcome = async move {
            let _ = tokio::time::timeout(left, revocations.until_revoked(serial)).await;
            tokio::time::sleep(LAST_WORDS).await;
        };
        Self {
            stream,
            caller: Caller::new(Some(peer), true),
            welcome: Some(welcome.boxed()),
            _permit: permit,
        }
    }

    /// Lasts while it is used.
    pub(super) fn stranger(
        stream: TlsStream<TcpStream>,
        peer: Option<Peer>,
        permit: OwnedSemaphorePermit,
    ) -> Self {
        let caller = Caller::new(peer, false);
        Self {
            stream,
            welcome: Some(caller.clone().until_idle().boxed()),
            caller,
            _permit: permit,
        }
    }

    fn open(&mut self, context: &mut Context<'_>) -> io::Result<Pin<&mut TlsStream<TcpStream>>> {
        if self
            .welcome
            .as_mut()
            .is_some_and(|welcome| welcome.poll_unpin(context).is_pending())
        {
            return Ok(Pin::new(&mut self.stream));
        }
        self.welcome = None;
        Err(io::ErrorKind::ConnectionAborted.into())
    }
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.open(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.open(context)?.poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.open(context)?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.open(context)?.poll_shutdown(context)
    }
}
