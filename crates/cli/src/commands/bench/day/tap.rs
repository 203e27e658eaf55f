//! A UDP proxy between a meter and its station, which notes every frame.

use std::collections::HashSet;
use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use gridseal_protocol::frame::{ACK_OVERHEAD, FrameKind, MAX_FRAME, RECORD_OVERHEAD};
use tokio::net::UdpSocket;
use tokio::sync::watch;

use super::cost::Traffic;

/// Longer than a meter pauses between its first polls for an answer that it expects.
const SILENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub(super) is_up: bool,
    /// It is neither an empty record nor an empty ack, nor part of a handshake.
    pub(super) has_payload: bool,
    bytes: u64,
}

pub(super) fn traffic(frames: &[Frame]) -> Traffic {
    let way = |is_up| frames.iter().filter(move |frame| frame.is_up == is_up);
    Traffic {
        packets_up: way(true).count() as u64,
        packets_down: way(false).count() as u64,
        bytes_up: way(true).map(|frame| frame.bytes).sum(),
        bytes_down: way(false).map(|frame| frame.bytes).sum(),
    }
}

pub(super) struct Tap {
    socket: UdpSocket,
    station: SocketAddr,
    /// Those that have not been taken yet.
    frames: watch::Sender<Vec<Frame>>,
}

impl Tap {
    pub(super) async fn to(station: SocketAddr) -> Result<Self> {
        Ok(Self {
            socket: UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?,
            station,
            frames: watch::Sender::default(),
        })
    }

    pub(super) fn address(&self) -> Result<SocketAddr> {
        Ok(self.socket.local_addr()?)
    }

    /// Nothing is lost here, so a repeat only shows a busy machine, and is passed on uncounted.
    pub(super) async fn carry(&self) -> Result<Infallible> {
        let (mut buffer, mut seen, mut meter) = ([0; MAX_FRAME], HashSet::new(), None);
        loop {
            let (length, from) = self.socket.recv_from(&mut buffer).await?;
            let (frame, is_up) = (&buffer[..length], from != self.station);
            if is_up {
                meter = Some(from);
            }
            if let Some(to) = if is_up { Some(self.station) } else { meter } {
                self.socket.send_to(frame, to).await?;
            }
            if seen.insert(frame.to_vec()) {
                let noted = Frame {
                    is_up,
                    has_payload: match FrameKind::of(frame) {
                        Some(FrameKind::Record) => length > RECORD_OVERHEAD,
                        Some(FrameKind::Ack) => length > ACK_OVERHEAD,
                        _ => false,
                    },
                    bytes: length as u64,
                };
                self.frames.send_modify(|frames| frames.push(noted));
            }
        }
    }

    /// The frames since the last call, once one of them `is_awaited` and the last is the station's.
    pub(super) async fn take_after(&self, is_awaited: fn(&Frame) -> bool) -> Vec<Frame> {
        self.until(is_awaited).await;
        self.frames.send_replace(Vec::new())
    }

    /// The frames since the last call, once the station has had something to say and the meter rests.
    pub(super) async fn take_conversation(&self) -> Vec<Frame> {
        loop {
            self.until(|frame| !frame.is_up && frame.has_payload).await;
            let mut frames = self.frames.subscribe();
            if (tokio::time::timeout(SILENCE, frames.changed()).await).is_err() {
                return self.frames.send_replace(Vec::new());
            }
        }
    }

    async fn until(&self, is_awaited: fn(&Frame) -> bool) {
        let is_ready = |frames: &Vec<Frame>| {
            frames.iter().any(is_awaited) && frames.last().is_some_and(|last| !last.is_up)
        };
        // This holds the sender, so the channel stays open.
        let _ = self.frames.subscribe().wait_for(is_ready).await;
    }
}
