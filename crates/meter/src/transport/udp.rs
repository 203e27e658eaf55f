//! Frames as UDP datagrams.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::anyhow;
use gridseal_protocol::frame::MAX_FRAME;
use tokio::net::{UdpSocket, lookup_host};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{Ends, Heard};

/// After this many frames without an answer, the name is looked up again and its next address tried.
const MAX_UNANSWERED: usize = 2;
/// A socket that has been given up is still read for this long, since the link may merely be slow.
const LINGER: Duration = Duration::from_secs(30);

pub(super) async fn carry(mut ends: Ends, address: String) {
    let mut next = ends.outgoing.recv().await;
    let mut lingering = JoinSet::new();
    for attempt in 0.. {
        while lingering.try_join_next().is_some() {}
        let Some(frame) = next else { return };
        next = match converse(&mut ends, &address, attempt, frame).await {
            Ok((next, socket)) => {
                lingering.spawn(timeout(LINGER, pass_on(socket, ends.incoming.clone())));
                next
            }
            Err(error) => {
                let error = anyhow!(
                    "cannot reach the station at {address}: {error}; check that it is running and that the address is right"
                );
                let _ = ends.incoming.send(Heard::Trouble(error)).await;
                ends.outgoing.recv().await
            }
        };
    }
}

async fn pass_on(socket: UdpSocket, incoming: mpsc::Sender<Heard>) {
    let mut buffer = [0; MAX_FRAME + 1];
    while let Ok(length) = socket.recv(&mut buffer).await {
        let _ = incoming.send(Heard::Frame(buffer[..length].to_vec())).await;
    }
}

/// Uses one socket for as long as it gets answers, and returns it with the frame that is then due.
async fn converse(
    ends: &mut Ends,
    address: &str,
    attempt: usize,
    first: Vec<u8>,
) -> std::io::Result<(Option<Vec<u8>>, UdpSocket)> {
    let stations: Vec<_> = lookup_host(address).await?.collect();
    let station = *stations
        .get(attempt % stations.len().max(1))
        .ok_or(std::io::ErrorKind::NotFound)?;
    let socket = connect(station).await?;
    socket.send(&first).await?;

    let (mut buffer, mut unanswered) = ([0; MAX_FRAME + 1], 1);
    let next = loop {
        tokio::select! {
            received = socket.recv(&mut buffer) => {
                unanswered = 0;
                let _ = ends.incoming.send(Heard::Frame(buffer[..received?].to_vec())).await;
            }
            next = ends.outgoing.recv() => match next {
                Some(frame) if unanswered <= MAX_UNANSWERED => {
                    unanswered += 1;
                    socket.send(&frame).await?;
                }
                next => break next,
            },
        }
    };
    Ok((next, socket))
}

/// A socket that talks to `peer` alone.
pub(crate) async fn connect(peer: SocketAddr) -> std::io::Result<UdpSocket> {
    let socket = match peer {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?,
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?,
    };
    socket.connect(peer).await.map(|()| socket)
}
