//! Accepting connections, within limits.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Result, anyhow};
use gridseal_api::v1::Role;
use gridseal_client::Peer;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_rustls::TlsAcceptor;
use tokio_stream::wrappers::ReceiverStream;

use super::connection::Connection;
use crate::{Node, ServiceOptions};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const BACKLOG: u32 = 4096;
/// Accepting fails mostly for want of file descriptors, which a pause can cure.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A bound port. Binding comes first, so that a port in use spends no token.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    max_connections: usize,
    pub(super) max_calls: usize,
    pub(super) serving: Arc<AtomicBool>,
}

/// Says why `address` cannot be served on, and what to do.
pub fn bind_error(address: SocketAddr, error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            anyhow!("{address} is already in use; stop what listens there or choose another port")
        }
        _ => anyhow!("cannot listen on {address}: {error}; choose another address"),
    }
}

impl Listener {
    pub fn bind(options: &ServiceOptions, role: Role) -> Result<Self> {
        gridseal_process::raise_file_limit();
        let address = options.listen(role);
        let bind = || {
            let socket = if address.is_ipv4() {
                TcpSocket::new_v4()
            } else {
                TcpSocket::new_v6()
            }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(BACKLOG)
        };
        let socket = bind().map_err(|error| bind_error(address, error))?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            max_connections: options.max_connections,
            max_calls: options.max_calls,
            serving: options.serving.clone(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The most connections that it takes without a client certificate.
    pub fn max_connections(&self) -> usize {
        self.max_connections
    }

    /// The address to put in tokens: `advertised`, or else the one that is bound.
    pub fn public_address(&self, advertised: Option<&str>) -> Result<String> {
        anyhow::ensure!(
            advertised.is_some() || !self.address.ip().is_unspecified(),
            "others cannot connect to {}; say where they can with --advertise HOST:PORT",
            self.address
        );
        let address = advertised.map_or_else(|| self.address.to_string(), str::to_owned);
        gridseal_api::names::host_of(&address)?;
        Ok(address)
    }

    /// The connections whose handshake has succeeded.
    pub(super) fn accept(self, node: &Node) -> Result<ReceiverStream<io::Result<Connection>>> {
        let door = Arc::new(Door {
            node: node.clone(),
            tls: TlsAcceptor::from(Arc::new(super::tls::config(node)?)),
            certified: Arc::new(Semaphore::new(self.max_connections)),
        });
        let strangers = Arc::new(Semaphore::new(self.max_connections));
        let (admitted, connections) = mpsc::channel(64);
        node.spawn(async move {
            loop {
                let Ok((socket, _)) = self.socket.accept().await else {
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                let Ok(permit) = strangers.clone().try_acquire_owned() else {
                    continue;
                };
                let (door, admitted) = (door.clone(), admitted.clone());
                tokio::spawn(async move {
                    match door.admit(socket, permit).await {
                        Ok(connection) => drop(admitted.send(Ok(connection)).await),
                        Err(error) => tracing::debug!(%error, "refused a connection"),
                    }
                });
            }
        });
        Ok(ReceiverStream::new(connections))
    }
}

struct Door {
    node: Node,
    tls: TlsAcceptor,
    certified: Arc<Semaphore>,
}

impl Door {
    async fn admit(&self, socket: TcpStream, stranger: OwnedSemaphorePermit) -> Result<Connection> {
        socket.set_nodelay(true)?;
        let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, self.tls.accept(socket)).await??;
        let peer = stream
            .get_ref()
            .1
            .peer_certificates()
            .and_then(|chain| Peer::parse(chain.first()?));
        let now = gridseal_api::time::now();
        // A lapsed certificate earns no more room or patience than none at all.
        let good = peer
            .clone()
            .filter(|peer| now < peer.expires_at && !self.node.revocations().contains(peer.serial));
        Ok(match good {
            Some(peer) => Connection::certified(
                stream,
                peer,
                &self.node,
                self.certified.clone().try_acquire_owned()?,
            ),
            None => Connection::stranger(stream, peer, stranger),
        })
    }
}
