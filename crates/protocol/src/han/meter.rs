//! The meter's side.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use super::otp::{self, Start};
use super::peer::{Peer, Session};
use super::{DeviceId, InstallCode};
use crate::answers::{Answer, Answers, Fingerprint, fingerprint};
use crate::clock::{leaves_window, stamp};
use crate::frame::{HAN_HELLO, HAN_RESYNC_ASK, HAN_SEED, HAN_START, MAX_FRAME};
use crate::payload::MAX_DOWNLINK;
use crate::record::{self, Locator, RecordKeys};
use crate::station::Refusal;
use crate::wire::{FORMAT_VERSION, Reader};
use crate::{DEFAULT_WINDOW, Error, Handle, Now, Secret};

const STARTS_PER_DEVICE: usize = 16;
const ACKS_PER_DEVICE: usize = 1024;
const ACK_REPEATS: u8 = 8;
const ACK_MILLIS: u64 = 30_000;
const PENDING_MILLIS: u64 = 60_000;
const SESSION_MILLIS: u64 = 24 * 60 * 60 * 1000;

/// An authentic record. Its session takes no other until the ticket is handed back.
#[derive(Debug)]
pub struct Record {
    /// Whose it is.
    pub device: DeviceId,
    /// What the device sent. It may come again, in a later session.
    pub payload: Vec<u8>,
    /// For [`Meter::acknowledge`] or [`Meter::abandon`].
    pub ticket: Ticket,
}

/// The right to answer one record.
#[derive(Debug)]
#[must_use]
pub struct Ticket {
    device: DeviceId,
    session: u64,
    fingerprint: Fingerprint,
}

/// A meter's devices and their sessions.
///
/// For each frame: [`receive`](Meter::receive) it; if that gives a record, make it durable and
/// [`acknowledge`](Meter::acknowledge) it; store what is [`unstored`](Meter::unstored); and send
/// what [`poll_transmit`](Meter::poll_transmit) gives to wherever the frame came from.
#[derive(Default)]
pub struct Meter {
    /// Boxed, so that rebalancing leaves no copies of keys behind.
    peers: BTreeMap<DeviceId, Box<Peer>>,
    /// By CID, with deadlines in unix seconds.
    replies: Answers<[u8; 16]>,
    /// By locator, with deadlines in monotonic milliseconds.
    acks: Answers<Locator>,
    next_session: u64,
    removal_unstored: bool,
    answer: Option<Vec<u8>>,
}

impl Meter {
    /// The most devices, paired or invited.
    pub const MAX_DEVICES: usize = 32;

    /// A meter with no devices.
    pub fn new() -> Self {
        Self::default()
    }

    /// Loads the last bytes that [`Meter::unstored`] gave. Devices then handshake again.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::after(FORMAT_VERSION, bytes, "han meter state")?;
        let mut meter = Self::new();
        for _ in 0..reader.u8()? {
            let (id, peer) = (DeviceId(*reader.array()?), Peer::read(&mut reader)?);
            if meter.peers.insert(id, Box::new(peer)).is_some()
                || meter.peers.len() > Self::MAX_DEVICES
            {
                return Err(reader.malformed());
            }
        }
        reader.finish()?;
        Ok(meter)
    }

    /// The secret bytes that must replace the stored ones before the next frame, if they changed.
    pub fn unstored(&self) -> Option<Zeroizing<Vec<u8>>> {
        self.has_unstored().then(|| {
            let room = 2 + self.peers.len() * (8 + Peer::MAX_STORED_LEN);
            let mut bytes = Zeroizing::new(Vec::with_capacity(room));
            bytes.extend([FORMAT_VERSION, self.peers.len() as u8]);
            for (id, peer) in &self.peers {
                bytes.extend(id.0);
                peer.write(&mut bytes);
            }
            bytes
        })
    }

    /// Says that what [`Meter::unstored`] just gave is durable.
    pub fn mark_stored(&mut self) {
        self.removal_unstored = false;
        self.peers
            .values_mut()
            .for_each(|peer| peer.unstored = false);
    }

    fn has_unstored(&self) -> bool {
        self.removal_unstored || self.peers.values().any(|peer| peer.unstored)
    }

    /// Lets a device pair with `code`. An earlier pairing of that device ends.
    pub fn invite(&mut self, device: DeviceId, code: InstallCode) -> Result<(), Error> {
        match self.peers.get(&device) {
            Some(peer) if peer.code.as_ref() == Some(&code) => {}
            None if self.peers.len() >= Self::MAX_DEVICES => {
                return Err(Error::TooLarge("the list of devices"));
            }
            _ => drop(self.peers.insert(device, Box::new(Peer::invited(code)))),
        }
        Ok(())
    }

    /// Forgets a device and ends its sessions. It says whether there was one.
    pub fn unpair(&mut self, device: DeviceId) -> bool {
        let known = self.peers.remove(&device).is_some();
        self.removal_unstored |= known;
        known
    }

    /// Each device, and whether it has finished pairing, which spends its code.
    pub fn devices(&self) -> impl Iterator<Item = (DeviceId, bool)> {
        self.peers
            .iter()
            .map(|(id, peer)| (*id, peer.code.is_none()))
    }

    /// The answer to the last frame, once everything that it depends on is stored.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        let ready = !self.has_unstored();
        self.answer.take_if(|_| ready)
    }

    /// Takes a frame. `now.unix` is the time that devices are given, so it should be the meter's
    /// corrected one. [`Refusal::UnknownMeter`] here means an unknown device or a spent code.
    pub fn receive(
        &mut self,
        frame: &[u8],
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<Option<Record>, Refusal> {
        self.answer = None;
        self.sweep(now);
        if let Some(locator) = record::locator(frame) {
            return self.receive_record(locator, frame);
        }
        if frame.len() > MAX_FRAME {
            return Err(Refusal::Malformed);
        }
        let mut reader = Reader::new(frame, "han frame");
        let (kind, id) = (reader.u8()?, DeviceId(*reader.array()?));
        let peer = self.peers.get_mut(&id).ok_or(Refusal::UnknownMeter);
        self.answer = Some(match kind {
            HAN_HELLO => peer?.take_hello(frame, rng)?,
            HAN_SEED => peer?.take_seed(frame, now.unix)?,
            HAN_START => self.receive_start(id, frame, now, rng)?,
            HAN_RESYNC_ASK => otp::resync_answer(
                peer?.seed.as_ref().ok_or(Refusal::UnknownMeter)?,
                frame,
                now.unix,
            )?,
            _ => return Err(Refusal::Malformed),
        });
        Ok(None)
    }

    fn sweep(&mut self, now: Now) {
        self.replies.sweep(now.unix);
        self.acks.sweep(now.millis());
        for peer in self.peers.values_mut() {
            peer.sessions.retain(|session| {
                let lifetime = if session.pending {
                    PENDING_MILLIS
                } else {
                    SESSION_MILLIS
                };
                now.millis().saturating_sub(session.began) < lifetime
            });
        }
    }

    fn receive_start(
        &mut self,
        id: DeviceId,
        frame: &[u8],
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<Vec<u8>, Refusal> {
        let peer = self.peers.get_mut(&id).ok_or(Refusal::UnknownMeter)?;
        let ((time, cid), question) = (Start::parse(frame)?, fingerprint(frame));
        Refusal::check_time(time, now.unix, DEFAULT_WINDOW)?;
        if let Some(reply) = self.replies.repeat(cid, &question, None)? {
            return Ok(reply);
        }
        let (start, index) = peer.check_start(id, frame)?;
        if self.replies.held_by(Handle(id.0)) >= STARTS_PER_DEVICE {
            return Err(Refusal::Quota);
        }
        let (reply, key) = start.reply(&stamp(now.unix), &Secret::random(rng).0);
        let (number, record_keys) = (self.next_session, RecordKeys::derive(&key));
        self.next_session += 1;
        peer.admit(Session {
            number,
            index,
            record_keys,
            pending: true,
            busy: false,
            began: now.millis(),
        });
        let forget = leaves_window(time, now.unix, DEFAULT_WINDOW);
        self.replies
            .insert(*cid, Answer::new(Handle(id.0), question, &reply), forget);
        Ok(reply)
    }

    fn receive_record(
        &mut self,
        locator: Locator,
        frame: &[u8],
    ) -> Result<Option<Record>, Refusal> {
        let fingerprint = fingerprint(frame);
        for (&device, peer) in &mut self.peers {
            let mut sessions = peer.sessions.iter_mut();
            let Some(session) = sessions.find(|session| session.record_keys.locator() == locator)
            else {
                continue;
            };
            let payload = session.record_keys.open(frame).ok_or(Refusal::BadRecord)?;
            if session.busy {
                return Err(Refusal::InProgress);
            }
            if self.acks.held_by(Handle(device.0)) >= ACKS_PER_DEVICE {
                return Err(Refusal::Quota);
            }
            session.busy = true;
            let ticket = Ticket {
                device,
                session: session.number,
                fingerprint,
            };
            if session.pending {
                peer.promote(ticket.session);
            }
            return Ok(Some(Record {
                device,
                payload,
                ticket,
            }));
        }
        let ack = self
            .acks
            .repeat(&locator, &fingerprint, Some(ACK_REPEATS))?;
        self.answer = Some(ack.ok_or(Refusal::UnknownSession)?);
        Ok(None)
    }

    /// Answers a record with at most [`MAX_DOWNLINK`] bytes, once it is durable.
    pub fn acknowledge(&mut self, ticket: Ticket, payload: &[u8], now: Now) -> Result<(), Error> {
        let record_keys = self
            .release(&ticket)
            .ok_or(Error::OutOfTurn("the session has ended"))?;
        if payload.len() > MAX_DOWNLINK {
            return Err(Error::TooLarge("payload"));
        }
        let (spent, ack) = (record_keys.locator(), record_keys.acknowledge(payload));
        let answer = Answer::new(Handle(ticket.device.0), ticket.fingerprint, &ack);
        self.acks
            .insert(spent, answer, now.millis().saturating_add(ACK_MILLIS));
        self.answer = Some(ack);
        Ok(())
    }

    /// Gives a record up unanswered, so that its retransmission is taken as new.
    pub fn abandon(&mut self, ticket: Ticket) {
        self.release(&ticket);
    }

    fn release(&mut self, ticket: &Ticket) -> Option<&mut RecordKeys> {
        let mut sessions = self.peers.get_mut(&ticket.device)?.sessions.iter_mut();
        let session = sessions.find(|session| session.number == ticket.session)?;
        session.busy = false;
        Some(&mut session.record_keys)
    }
}
