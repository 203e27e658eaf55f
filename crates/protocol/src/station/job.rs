//! Curve work, which needs no access to the [`Station`](super::Station).

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::borrow::Borrow;

use rand_core::CryptoRng;

use super::{DirectoryEntry, Refusal, SessionInfo, StationKeys};
use crate::answers::Fingerprint;
use crate::curve::Backend;
use crate::frame::FrameKind;
use crate::record::RecordKeys;
use crate::suite::{Directory, Parsed, Responder};
use crate::{Handle, Now, PublicKey, Purpose, Serial, Suite, time};

/// What the station noted about a `start` on its arrival.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) point: [u8; 32],
    pub(super) time: [u8; 4],
    pub(super) fingerprint: Fingerprint,
    /// Orders it against calls that end sessions.
    pub(super) sequence: u64,
    /// When, in monotonic milliseconds, it has waited too long to be admitted.
    pub(super) deadline: u64,
}

/// A `start` that passed the cheap checks. Dropping it loses nothing.
pub struct HandshakeJob<B: Backend> {
    pub(super) keys: Arc<StationKeys<B>>,
    pub(super) suite: Suite,
    pub(super) frame: Vec<u8>,
    pub(super) arrival: Arrival,
}

/// A handshake that did not pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failure {
    /// Why.
    pub refusal: Refusal,
    /// The enrolled meter that the frame named, if any. The sender may have been someone else.
    pub handle: Option<Handle>,
}

/// A finished handshake, for [`Station::admit`](super::Station::admit).
pub struct Handshake {
    pub(super) arrival: Arrival,
    pub(super) info: SessionInfo,
    /// When the first of the two certificates ends the session.
    pub(super) ends: u64,
    pub(super) record_keys: RecordKeys,
    pub(super) reply: Vec<u8>,
}

impl Handshake {
    /// Whose session it would be. The meter is not authenticated until its first record.
    pub fn session(&self) -> &SessionInfo {
        &self.info
    }
}

impl<B: Backend> HandshakeJob<B> {
    /// The suite that the frame claims.
    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// Checks the `start` and prepares the reply.
    ///
    /// `lookup` reads the directory, and may return an entry, a reference or an `Arc`. It can be
    /// called more than once, and with handles that nobody has.
    pub fn run<E: Borrow<DirectoryEntry>>(
        self,
        mut lookup: impl FnMut(Handle) -> Option<E>,
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<Handshake, Failure> {
        let mut named = None;
        let mut directory = |handle| {
            let entry = lookup(handle).ok_or(Refusal::UnknownMeter)?;
            named = Some(handle);
            entry.borrow().admissible(self.suite, now.unix)
        };
        let outcome = self.respond(&mut directory, now.unix, rng);
        outcome.map_err(|refusal| Failure {
            refusal,
            handle: named,
        })
    }

    fn respond(
        &self,
        directory: &mut Directory<'_>,
        now: u64,
        rng: &mut impl CryptoRng,
    ) -> Result<Handshake, Refusal> {
        let (suite, keys) = (self.suite, &*self.keys);
        let start = Parsed::new(&self.frame, FrameKind::Start(suite))?;
        let responder = Responder {
            suite,
            keys,
            start,
            now,
        };
        let checked = responder.check(directory)?;
        let (reply, key) = responder.reply(&checked, rng)?;

        let (meter, station) = (
            checked.meter.certified.certificate(),
            &checked.station.certificate,
        );
        let info = SessionInfo {
            handle: checked.handle,
            suite,
            meter_serial: meter.serial(),
            station_serial: station.serial(),
            in_grace: meter.is_expired(now),
        };
        let ends = meter
            .session_end(now, checked.meter.until)
            .min(station.session_end(now, checked.station.until));
        Ok(Handshake {
            arrival: self.arrival,
            info,
            ends,
            record_keys: RecordKeys::derive(&key),
            reply,
        })
    }
}

/// A time ask that passed the filter and the budget.
pub struct TimeJob<B: Backend> {
    pub(super) keys: Arc<StationKeys<B>>,
    pub(super) credential: Serial,
    pub(super) point: [u8; 32],
}

impl<B: Backend> TimeJob<B> {
    /// The answer to send. There is nothing to admit.
    pub fn run(self, now: Now, rng: &mut impl CryptoRng) -> Result<Vec<u8>, Refusal> {
        let mut credentials = self.keys.all(Purpose::Time);
        let key = credentials.find(|key| key.certificate.serial() == self.credential);
        let point = B::point(&PublicKey::from_x(&self.point)?)?;
        let es = B::agree(&key.ok_or(Refusal::SuiteNotServed)?.scalar, &point)?;
        Ok(time::answer(&es, &self.point, now.unix, rng))
    }
}
