//! A CA and a station for the meter to talk to.

use core::convert::Infallible;
use core::time::Duration;

use gridseal_protocol::curve::Portable;
use gridseal_protocol::meter::Profile;
use gridseal_protocol::station::{
    DirectoryEntry, Downlink, Limits, MeterKey, Received, Station, StationKeys,
};
use gridseal_protocol::{
    CaKey, Credential, Entity, Handle, Identity, LakaMaster, NeighbourhoodKey, Now, Purpose,
    RequestSecret, Serial, Suite,
};
use rand_core::{TryCryptoRng, TryRng};

pub(crate) const NOW: Now = Now {
    unix: 1_800_000_000,
    monotonic: Duration::ZERO,
};
const EXPIRES: u64 = NOW.unix + 1_000_000;

/// Not random, so that every run counts the same. Its keys protect nothing.
pub(crate) struct Steps(u64);

impl TryRng for Steps {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok((self.try_next_u64()? >> 32) as u32)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        Ok(self.0)
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        rand_core::utils::fill_bytes_via_next_word(bytes, || self.try_next_u64())
    }
}

impl TryCryptoRng for Steps {}

pub(crate) struct World {
    pub(crate) rng: Steps,
    ca: CaKey,
    station: Station<Portable>,
    /// Of the meter that was enrolled last.
    entry: Option<DirectoryEntry>,
}

impl World {
    pub(crate) fn new() -> Option<Self> {
        let mut rng = Steps(0);
        let keys = StationKeys::new(NeighbourhoodKey::generate(&mut rng), None);
        Some(Self {
            ca: CaKey::generate(&mut rng),
            station: Station::new(keys, Limits::default()),
            entry: None,
            rng,
        })
    }

    /// A meter's profile, whose station replaces the last.
    pub(crate) fn enrol(&mut self, suite: Suite) -> Option<Profile> {
        let credential = self.certify(Entity::Meter, Purpose::Suite(suite))?;
        let station = self.certify(Entity::Gateway, Purpose::Suite(suite))?;
        let time = self.certify(Entity::Gateway, Purpose::Time)?;
        let rng = &mut self.rng;
        let (handle, master) = (Handle::generate(rng), LakaMaster::generate(rng));
        let neighbourhood = NeighbourhoodKey::generate(rng);

        let mut keys = StationKeys::new(neighbourhood.clone(), Some(master.clone()));
        keys.add(&station, EXPIRES).ok()?;
        self.station = Station::new(keys, Limits::default());
        self.entry = Some(DirectoryEntry {
            suite,
            current: MeterKey::new(credential.certified_key().clone(), EXPIRES),
            previous: None,
        });
        let serial = credential.certificate().serial();
        Some(Profile {
            laka: (suite == Suite::Laka).then(|| master.derive(handle, serial)),
            credential,
            handle,
            neighbourhood,
            station: station.certified_key().clone(),
            station_time: time.certified_key().clone(),
            grace: 0,
        })
    }

    fn certify(&mut self, entity: Entity, purpose: Purpose) -> Option<Credential> {
        let secret = RequestSecret::generate(&mut self.rng);
        let request = secret.request(b"token").verify(b"token").ok()?;
        let identity = Identity {
            entity,
            name: "flat-12",
            purpose,
            serial: Serial::generate(&mut self.rng),
            issued: NOW.unix,
            expires: EXPIRES,
        };
        let issued = self.ca.issue(&request, &identity, &mut self.rng).ok()?;
        secret.accept(&issued, &self.ca.public_key()).ok()
    }

    /// The station's answer to a handshake or a record.
    pub(crate) fn answer(&mut self, frame: &[u8]) -> Option<alloc::vec::Vec<u8>> {
        let answer = match self.station.receive(frame, NOW).ok()? {
            Received::Handshake(job) => {
                let done = job.run(|_| self.entry.as_ref(), NOW, &mut self.rng);
                self.station.admit(done.ok()?, NOW)
            }
            Received::Record(record) => {
                self.station
                    .acknowledge(record.ticket, Downlink::default(), NOW)
            }
            _ => return None,
        };
        answer.ok()
    }
}
