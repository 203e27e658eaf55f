//! The agent's end of the home network.

use std::net::SocketAddr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use gridseal_process::describe;
use gridseal_protocol::frame::MAX_FRAME;
use gridseal_protocol::payload::{self, Item, Uplink};
use gridseal_protocol::reading::Reading;
use gridseal_protocol::{DEFAULT_WINDOW, Now};
use tokio::net::UdpSocket;

use super::roster::{Roster, RosterEntry};
use crate::clock::Clock;
use crate::consumption;
use crate::outbox::Outbox;

pub(crate) struct Listener {
    socket: UdpSocket,
    roster: Roster,
    outbox: Outbox,
    clock: Clock,
}

impl Listener {
    pub(crate) fn bind(address: SocketAddr, outbox: &Outbox, clock: &Clock) -> Result<Self> {
        let socket = std::net::UdpSocket::bind(address).map_err(|error| {
            anyhow!("cannot listen for home devices at {address}: {error}; check --han-listen")
        })?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket: UdpSocket::from_std(socket)?,
            roster: Roster::open(outbox.store.dir())?,
            outbox: outbox.clone(),
            clock: clock.clone(),
        })
    }

    pub(crate) fn address(&self) -> Option<SocketAddr> {
        self.socket.local_addr().ok()
    }

    /// Takes one frame at a time, so only the socket's own buffer holds any that wait.
    pub(crate) async fn serve(mut self) {
        // Devices take their time from here.
        self.clock.until_set().await;
        let address = self.address().map(tracing::field::display);
        tracing::info!(address, "listening for home devices");
        // One byte more, so that a datagram that is too long is not cut into a frame that fits.
        let (mut frame, mut last_trouble) = ([0; MAX_FRAME + 1], String::new());
        loop {
            let Ok((length, device)) = self.socket.recv_from(&mut frame).await else {
                continue;
            };
            match self.answer(&frame[..length]).await {
                Ok(Some(answer)) => drop(self.socket.send_to(&answer, device).await),
                Ok(None) => {}
                Err(error) => {
                    let cause = describe(&error);
                    if cause != last_trouble {
                        tracing::warn!(cause, "left a home device unanswered");
                        last_trouble = cause;
                    }
                }
            }
        }
    }

    /// The roster stays locked throughout, so an unpairing falls wholly before or after a frame.
    async fn answer(&mut self, frame: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut turn = self.roster.turn().await?;
        let now = Now {
            unix: self.clock.now().into(),
            ..self.clock.raw()
        };
        let received = turn.engine().receive(frame, now, &mut rand::rng());
        let saved = turn.save_secrets();
        match received {
            Err(refusal) => {
                tracing::debug!(reason = refusal.name(), "refused a home device's frame")
            }
            Ok(None) => saved?,
            Ok(Some(record)) => {
                let taken = async {
                    saved?;
                    let entry = turn.entry(record.device).context("it has no number")?;
                    store_record(&self.outbox, entry, &record.payload, now.unix).await
                };
                match taken.await {
                    Ok(downlink) => turn.engine().acknowledge(record.ticket, &downlink, now)?,
                    Err(error) => {
                        turn.engine().abandon(record.ticket);
                        return Err(error.context(format!("device {}", record.device)));
                    }
                }
            }
        }
        Ok(turn.engine().poll_transmit())
    }
}

/// Makes a device's readings durable, and returns the payload of its ack.
async fn store_record(
    outbox: &Outbox,
    entry: &RosterEntry,
    payload: &[u8],
    now: u64,
) -> Result<Vec<u8>> {
    let readings = as_sub_meter(payload, entry.number.try_into()?, now)?;
    // The other half is kept for the readings that are billed.
    let share = outbox.limit_bytes / 2;
    ensure!(
        readings.is_empty() || outbox.offer(&readings, share).await?,
        "the outbox has no room for its readings"
    );
    let mut downlink = Uplink::new();
    if entry.display {
        downlink.push_readings(&outbox.store.peek(|txn| consumption::latest(txn, now))?)?;
    }
    Ok(downlink.as_bytes().to_vec())
}

/// A device speaks of itself as device 0. Only readings pass, and only under its own number.
fn as_sub_meter(payload: &[u8], number: u8, now: u64) -> Result<Vec<Reading>> {
    let mut readings = Vec::new();
    for item in payload::decode(payload)? {
        match item {
            Item::Reading(mut reading) => {
                ensure!(reading.channel.device == 0, "it named a sub-meter");
                ensure!(
                    u64::from(reading.time) <= now + u64::from(DEFAULT_WINDOW),
                    "it sent a reading from the future"
                );
                reading.channel.device = number;
                readings.push(reading);
            }
            Item::Unknown(_) => {}
            Item::Alarm(_) | Item::CommandResult(_) => bail!("it sent what only a meter may"),
        }
    }
    Ok(readings)
}
