//! The four handshakes. Each file holds both sides of one, in the order in which they run.
//!
//! The meter has the long-term key d_m and the ephemeral e; the station has d_s and f.
//! es = DH(e, Q_s), se = DH(f, Q_m), ee = DH(e, F), ss = DH(d_m, Q_s).

mod ban;
mod laka;
mod peas;
mod profile;
mod refusal;
mod salem;
mod station_keys;

use alloc::vec::Vec;

use rand_core::CryptoRng;

pub(crate) use ban::static_key;

pub use self::profile::Profile;
pub use self::refusal::Refusal;
pub(crate) use self::station_keys::StationKey;
pub use self::station_keys::{DirectoryEntry, MeterKey, StationKeys};
use crate::clock::{is_fresh, stamp};
use crate::curve::Backend;
use crate::frame::FrameKind;
use crate::symmetric::{hash, mac, same};
use crate::wire::Reader;
use crate::{Certificate, Error, Handle, NeighbourhoodKey, PublicKey, Purpose, Secret, Suite};

/// The type byte, an ephemeral point and a time open every `start` and `reply`.
const OPENING_LEN: usize = 37;
const FILTER_LEN: usize = 4;
const MAC_LEN: usize = 8;
const BAD_REPLY: Error = Error::NotAuthentic("reply");

/// The label of one use within whichever suite.
macro_rules! label {
    ($suite:expr, $purpose:literal) => {
        match $suite {
            Suite::Peas => concat!("gridseal/1/peas/", $purpose),
            Suite::Laka => concat!("gridseal/1/laka/", $purpose),
            Suite::Salem => concat!("gridseal/1/salem/", $purpose),
            Suite::Ban => concat!("gridseal/1/ban/", $purpose),
        }
    };
}

/// A `start` or `reply` of the right length, split into what all suites share.
#[derive(Clone, Copy)]
pub(crate) struct Parsed<'a> {
    frame: &'a [u8],
    pub(crate) point: &'a [u8; 32],
    pub(crate) time: &'a [u8; 4],
}

impl<'a> Parsed<'a> {
    pub(crate) fn new(frame: &'a [u8], kind: FrameKind) -> Result<Self, Error> {
        let mut reader = Reader::new(frame, "handshake frame");
        if FrameKind::of(frame) != Some(kind) {
            return Err(reader.malformed());
        }
        reader.u8()?;
        Ok(Self {
            frame,
            point: reader.array()?,
            time: reader.array()?,
        })
    }

    /// The suite's own fields.
    fn fields(&self) -> Reader<'a> {
        Reader::new(&self.frame[OPENING_LEN..], "handshake frame")
    }

    /// The opening and the next `len` bytes.
    fn prefix(&self, len: usize) -> &'a [u8] {
        &self.frame[..OPENING_LEN + len]
    }
}

fn opening(kind: FrameKind, point: &[u8; 32], time: &[u8; 4]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(kind.min_len());
    frame.push(kind.byte());
    frame.extend(point);
    frame.extend(time);
    frame
}

fn filter(suite: Suite, neighbourhood: &NeighbourhoodKey, head: &[u8]) -> [u8; FILTER_LEN] {
    mac(neighbourhood.as_bytes(), label!(suite, "filter"), &[head])
}

/// Whether a `start` comes from the neighbourhood.
pub(crate) fn passes_filter(suite: Suite, neighbourhood: &NeighbourhoodKey, frame: &[u8]) -> bool {
    frame
        .split_last_chunk::<FILTER_LEN>()
        .is_some_and(|(head, tag)| same(tag, &filter(suite, neighbourhood, head)))
}

fn dh<B: Backend>(scalar: &B::Scalar, key: &PublicKey) -> Result<Secret, Error> {
    B::agree(scalar, &B::point(key)?)
}

/// A peer's ephemeral x as a point. It costs a square root.
fn lift<B: Backend>(x: &[u8; 32]) -> Result<B::Point, Error> {
    B::point(&PublicKey::from_x(x)?)
}

/// The two certificates of a handshake.
#[derive(Clone, Copy)]
struct Parties<'a> {
    suite: Suite,
    meter: &'a Certificate,
    station: &'a Certificate,
}

impl<'a> Parties<'a> {
    fn of(profile: &'a Profile) -> Self {
        Self {
            suite: profile.suite(),
            meter: profile.credential.certificate(),
            station: profile.station.certificate(),
        }
    }

    /// TH, over as much of each frame as precedes the field being computed.
    fn transcript(&self, start: &[u8], reply: &[u8]) -> [u8; 32] {
        let fields = [self.meter.as_bytes(), self.station.as_bytes(), start, reply];
        hash(label!(self.suite, "transcript"), &fields)
    }
}

/// What a suite needs to write a `start`.
struct Starting<'a, B: Backend> {
    profile: &'a Profile,
    ephemeral: &'a B::Scalar,
    e: [u8; 32],
    t1: [u8; 4],
}

/// A meter that has sent `start`.
pub(crate) struct Initiator<B: Backend> {
    ephemeral: B::Scalar,
    start: Vec<u8>,
    /// What the `start` established: es, L1 or K.
    secret: Secret,
}

impl<B: Backend> Initiator<B> {
    pub(crate) fn new(
        profile: &Profile,
        now: u64,
        rng: &mut impl CryptoRng,
    ) -> Result<Self, Error> {
        let suite = profile.suite();
        let ((ephemeral, e), t1) = (B::generate(rng)?, stamp(now));
        let meter = Starting::<B> {
            profile,
            ephemeral: &ephemeral,
            e,
            t1,
        };
        let mut start = opening(FrameKind::Start(suite), &e, &t1);
        let secret = match suite {
            Suite::Peas => peas::start(&meter, &mut start),
            Suite::Laka => laka::start(&meter, &mut start),
            Suite::Salem => salem::start(&meter, &mut start),
            Suite::Ban => ban::start(&meter, &mut start),
        }?;
        start.extend(filter(suite, &profile.neighbourhood, &start));
        Ok(Self {
            ephemeral,
            start,
            secret,
        })
    }

    pub(crate) fn frame(&self) -> &[u8] {
        &self.start
    }

    fn se_and_ee(&self, profile: &Profile, reply: Parsed<'_>) -> Result<[Secret; 2], Error> {
        let (own, f) = (
            B::scalar(profile.credential.key())?,
            lift::<B>(reply.point)?,
        );
        Ok([B::agree(&own, &f)?, B::agree(&self.ephemeral, &f)?])
    }

    /// The session key. A bad reply changes nothing.
    pub(crate) fn finish(
        &self,
        profile: &Profile,
        frame: &[u8],
        now: u64,
        window: u32,
    ) -> Result<Secret, Error> {
        let reply = Parsed::new(frame, FrameKind::Reply(profile.suite()))?;
        if !is_fresh(reply.time, now, window) {
            return Err(Error::ClockSkew);
        }
        match profile.suite() {
            Suite::Peas => peas::finish(self, profile, reply),
            Suite::Laka => laka::finish(self, profile, reply),
            Suite::Salem => salem::finish(self, profile, reply),
            Suite::Ban => ban::finish(self, profile, reply),
        }
    }
}

/// The admissible certificates of a handle, of which there is at least one.
pub(crate) type Directory<'a> = dyn FnMut(Handle) -> Result<Vec<MeterKey>, Refusal> + 'a;

/// A station that has a `start` in hand.
pub(crate) struct Responder<'a, B: Backend> {
    pub(crate) suite: Suite,
    pub(crate) keys: &'a StationKeys<B>,
    pub(crate) start: Parsed<'a>,
    pub(crate) now: u64,
}

/// A `start` that passed its suite's check.
pub(crate) struct Checked<'a, B: Backend> {
    pub(crate) handle: Handle,
    pub(crate) meter: MeterKey,
    pub(crate) station: &'a StationKey<B>,
    e: B::Point,
    /// What the `start` established: es, L1 or K.
    secret: Secret,
}

/// What a suite needs to write a `reply`.
struct Replying<'a, B: Backend> {
    checked: &'a Checked<'a, B>,
    parties: Parties<'a>,
    start: Parsed<'a>,
    ephemeral: B::Scalar,
    f: [u8; 32],
    t2: [u8; 4],
    ee: Secret,
}

impl<B: Backend> Replying<'_, B> {
    fn se(&self) -> Result<Secret, Error> {
        dh::<B>(&self.ephemeral, self.checked.meter.certified.public_key())
    }

    fn transcript(&self, reply: &[u8]) -> [u8; 32] {
        self.parties.transcript(self.start.frame, reply)
    }
}

impl<'a, B: Backend> Responder<'a, B> {
    pub(crate) fn check(&self, directory: &mut Directory<'_>) -> Result<Checked<'a, B>, Refusal> {
        match self.suite {
            Suite::Peas => peas::check(self, directory),
            Suite::Laka => laka::check(self, directory),
            Suite::Salem => salem::check(self, directory),
            Suite::Ban => ban::check(self, directory),
        }
    }

    /// The `reply` and the session key.
    pub(crate) fn reply(
        &self,
        checked: &Checked<'_, B>,
        rng: &mut impl CryptoRng,
    ) -> Result<(Vec<u8>, Secret), Refusal> {
        let (ephemeral, f) = B::generate(rng)?;
        let station = Replying {
            checked,
            parties: self.parties(&checked.meter, checked.station),
            start: self.start,
            ee: B::agree(&ephemeral, &checked.e)?,
            ephemeral,
            f,
            t2: stamp(self.now),
        };
        let mut reply = opening(FrameKind::Reply(self.suite), &f, &station.t2);
        let key = match self.suite {
            Suite::Peas => peas::reply(&station, &mut reply)?,
            Suite::Laka => laka::reply(&station, self.keys.laka()?, &mut reply),
            Suite::Salem => salem::reply(&station, &mut reply)?,
            Suite::Ban => ban::reply(&station, &mut reply),
        };
        Ok((reply, key))
    }

    /// The station's credentials for this suite, the current one first.
    fn credentials(&self) -> impl Iterator<Item = &'a StationKey<B>> + use<'a, B> {
        self.keys.usable(Purpose::Suite(self.suite), self.now)
    }

    fn parties<'b>(&self, meter: &'b MeterKey, station: &'b StationKey<B>) -> Parties<'b> {
        Parties {
            suite: self.suite,
            meter: meter.certified.certificate(),
            station: &station.certificate,
        }
    }

    /// For the suites that hide the handle under es. Nothing says which of the station's
    /// credentials the meter knows, so each is tried at the cost of one DH.
    fn check_under_es(
        &self,
        directory: &mut Directory<'_>,
        unmask: impl Fn(&Secret) -> Handle,
        proves: impl Fn(&Secret, Handle, Parties<'_>, &MeterKey) -> bool,
    ) -> Result<Checked<'a, B>, Refusal> {
        let e = lift::<B>(self.start.point)?;
        for station in self.credentials() {
            let es = B::agree(&station.scalar, &e)?;
            let handle = unmask(&es);
            let meters = match directory(handle) {
                Err(Refusal::UnknownMeter) => continue,
                found => found?,
            };
            for meter in meters {
                if proves(&es, handle, self.parties(&meter, station), &meter) {
                    return Ok(Checked {
                        handle,
                        meter,
                        station,
                        e,
                        secret: es,
                    });
                }
            }
            return Err(Refusal::BadProof);
        }
        Err(Refusal::UnknownMeter)
    }
}
