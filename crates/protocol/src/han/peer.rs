//! What a meter knows about one device.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::vec::Vec;

use rand_core::CryptoRng;

use super::otp::{Seed, Start};
use super::pairing::Offer;
use super::{DeviceId, InstallCode};
use crate::record::RecordKeys;
use crate::station::Refusal;
use crate::wire::Reader;
use crate::{Error, Secret};

/// Offers, and pending sessions, that a device may have at once. A further one displaces the oldest.
const MAX_UNFINISHED: usize = 4;

pub(super) struct Session {
    /// Rises with each handshake.
    pub(super) number: u64,
    /// The index of the seed that its handshake proved.
    pub(super) index: u64,
    pub(super) record_keys: RecordKeys,
    pub(super) pending: bool,
    /// A record is open and waits for the caller.
    pub(super) busy: bool,
    /// In monotonic milliseconds.
    pub(super) began: u64,
}

#[derive(Default)]
pub(super) struct Peer {
    /// Until the first record opens.
    pub(super) code: Option<InstallCode>,
    pub(super) seed: Option<Seed>,
    /// How often `seed` has stepped.
    index: u64,
    offers: VecDeque<Box<Offer>>,
    /// The accepted seed frame and its answer, for a repeat.
    paired: Option<(Vec<u8>, Vec<u8>)>,
    /// The oldest first. Boxed like the offers, so that moving them leaves no keys behind.
    pub(super) sessions: VecDeque<Box<Session>>,
    /// The code, seed or index has changed since they were stored.
    pub(super) unstored: bool,
}

impl Peer {
    pub(super) const MAX_STORED_LEN: usize = 58;

    pub(super) fn invited(code: InstallCode) -> Self {
        Self {
            code: Some(code),
            unstored: true,
            ..Self::default()
        }
    }

    pub(super) fn take_hello(
        &mut self,
        hello: &[u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Vec<u8>, Refusal> {
        if let Some(offer) = self.offers.iter().find(|offer| offer.hello == hello) {
            return Ok(offer.frame.clone());
        }
        let offer = Offer::new(self.code.as_ref().ok_or(Refusal::UnknownMeter)?, hello, rng)?;
        let frame = offer.frame.clone();
        if self.offers.len() >= MAX_UNFINISHED {
            self.offers.pop_front();
        }
        self.offers.push_back(Box::new(offer));
        Ok(frame)
    }

    pub(super) fn take_seed(&mut self, frame: &[u8], now: u64) -> Result<Vec<u8>, Refusal> {
        if let Some((_, answer)) = self.paired.as_ref().filter(|(taken, _)| taken == frame) {
            return Ok(answer.clone());
        }
        let taken = self
            .offers
            .iter()
            .find_map(|offer| offer.take_seed(frame, now));
        let (seed, answer) = taken.ok_or(Refusal::BadProof)?;
        // All else goes, so that a delayed frame of an earlier try cannot undo this one.
        *self = Self {
            code: self.code.take(),
            seed: Some(seed),
            paired: Some((frame.to_vec(), answer.clone())),
            unstored: true,
            ..Self::default()
        };
        Ok(answer)
    }

    /// Tries the seed and the next one, and gives the index that `frame` proves.
    pub(super) fn check_start(&self, id: DeviceId, frame: &[u8]) -> Result<(Start, u64), Refusal> {
        let seed = self.seed.as_ref().ok_or(Refusal::UnknownMeter)?;
        let ahead = || {
            Some((
                Start::check(id, &seed.next(), frame)?,
                self.index.checked_add(1)?,
            ))
        };
        let level = Start::check(id, seed, frame).map(|start| (start, self.index));
        level.or_else(ahead).ok_or(Refusal::BadProof)
    }

    /// Keeps a pending session, and moves up to the index that it proved.
    pub(super) fn admit(&mut self, session: Session) {
        self.step_to(session.index);
        if self
            .sessions
            .iter()
            .filter(|session| session.pending)
            .count()
            >= MAX_UNFINISHED
            && let Some(oldest) = self.sessions.iter().position(|session| session.pending)
        {
            self.sessions.remove(oldest);
        }
        self.sessions.push_back(Box::new(session));
    }

    /// The first record of session `number` has opened, so the device has stepped past its seed.
    pub(super) fn promote(&mut self, number: u64) {
        self.sessions.retain(|session| session.number >= number);
        if let Some(session) = self.sessions.front_mut() {
            session.pending = false;
            let index = session.index.saturating_add(1);
            self.step_to(index);
        }
        self.unstored |= self.code.take().is_some();
        self.offers.clear();
        self.paired = None;
    }

    /// max(current, `index`)
    fn step_to(&mut self, index: u64) {
        while self.index < index {
            self.seed = self.seed.as_ref().map(Seed::next);
            self.index += 1;
            self.unstored = true;
        }
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        out.push(self.code.is_some().into());
        out.extend(self.code.iter().flat_map(InstallCode::as_bytes));
        out.push(self.seed.is_some().into());
        out.extend(self.seed.iter().flat_map(|seed| &seed.0.0));
        out.extend(self.index.to_be_bytes());
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            code: reader.optional(|reader| InstallCode::from_bytes(reader.bytes(16)?))?,
            seed: reader.optional(|reader| Ok(Seed(Secret(*reader.array()?))))?,
            index: reader.u64()?,
            ..Self::default()
        })
    }
}
