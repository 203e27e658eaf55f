//! What a station knows: its own keys, and its directory's word on one meter.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::{Refusal, static_key};
use crate::curve::Backend;
use crate::{
    Certificate, CertifiedKey, Credential, Entity, Error, LakaMaster, NeighbourhoodKey, Purpose,
    Secret, Serial, Suite,
};

/// One of the station's credentials, imported into the back end.
pub(crate) struct StationKey<B: Backend> {
    pub(crate) certificate: Certificate,
    pub(crate) until: u64,
    pub(crate) scalar: B::Scalar,
    signer: Option<B::Signer>,
}

impl<B: Backend> StationKey<B> {
    pub(crate) fn sign(&self, message: &[u8]) -> Result<[u8; 64], Error> {
        let signer = self.signer.as_ref();
        B::sign(signer.ok_or(Error::WrongCertificate("signing"))?, message)
    }

    /// `ban`'s K, from the directory's cache if it was made for this credential.
    pub(crate) fn ban_key(&self, meter: &MeterKey) -> Result<Secret, Error> {
        match meter.ban_key.as_deref() {
            Some((station, key)) if *station == self.certificate.serial() => Ok(key.clone()),
            _ => {
                let point = B::point(meter.certified.public_key())?;
                Ok(static_key(&B::agree(&self.scalar, &point)?))
            }
        }
    }
}

/// A station's secrets. After a renewal, build a new set and pass it to
/// [`Station::set_keys`](crate::station::Station::set_keys).
pub struct StationKeys<B: Backend> {
    neighbourhood: NeighbourhoodKey,
    laka: Option<LakaMaster>,
    /// The latest issued first.
    credentials: Vec<StationKey<B>>,
}

impl<B: Backend> StationKeys<B> {
    /// The most credentials for one purpose. A `start` that fails may cost a DH for each.
    pub const MAX_PER_PURPOSE: usize = 8;

    /// A set with no credentials yet. Without a master scalar, `laka` is not served.
    pub fn new(neighbourhood: NeighbourhoodKey, laka: Option<LakaMaster>) -> Self {
        Self {
            neighbourhood,
            laka,
            credentials: Vec::new(),
        }
    }

    /// Adds a credential for a suite or for `time`, to be answered to before the unix time
    /// `until`: its expiry, plus any grace for meters that were away when it was replaced.
    ///
    /// A purpose's current credential is the latest issued; among equals, the first added.
    pub fn add(&mut self, credential: &Credential, until: u64) -> Result<(), Error> {
        let certificate = credential.certificate().clone();
        let purpose = certificate.purpose();
        if !certificate.entity().is_station()
            || !matches!(purpose, Purpose::Suite(_) | Purpose::Time)
        {
            return Err(Error::WrongCertificate("serving meters"));
        }
        if self.all(purpose).count() >= Self::MAX_PER_PURPOSE {
            return Err(Error::TooLarge("the set of credentials for one purpose"));
        }
        let signs = purpose == Purpose::Suite(Suite::Salem);
        let signer = signs.then(|| B::signer(credential.key())).transpose()?;
        let scalar = B::scalar(credential.key())?;
        let place = self
            .credentials
            .partition_point(|held| held.certificate.issued() >= certificate.issued());
        self.credentials.insert(
            place,
            StationKey {
                certificate,
                until,
                scalar,
                signer,
            },
        );
        Ok(())
    }

    /// Caches `ban`'s static secret in `entry`, which saves one of the two DHs of each handshake.
    /// For other suites it does nothing. A cache left from before a renewal is merely unused.
    pub fn precompute(&self, entry: &mut DirectoryEntry) -> Result<(), Error> {
        let station = self.all(Purpose::Suite(Suite::Ban)).next();
        if let (Suite::Ban, Some(station)) = (entry.suite, station) {
            for meter in [&mut entry.current].into_iter().chain(&mut entry.previous) {
                let key = station.ban_key(meter)?;
                meter.ban_key = Some(Box::new((station.certificate.serial(), key)));
            }
        }
        Ok(())
    }

    pub(crate) fn neighbourhood(&self) -> &NeighbourhoodKey {
        &self.neighbourhood
    }

    pub(crate) fn laka(&self) -> Result<&LakaMaster, Refusal> {
        self.laka.as_ref().ok_or(Refusal::SuiteNotServed)
    }

    pub(crate) fn all(&self, purpose: Purpose) -> impl Iterator<Item = &StationKey<B>> {
        self.credentials
            .iter()
            .filter(move |key| key.certificate.purpose() == purpose)
    }

    pub(crate) fn usable(
        &self,
        purpose: Purpose,
        now: u64,
    ) -> impl Iterator<Item = &StationKey<B>> {
        self.all(purpose).filter(move |key| now < key.until)
    }
}

/// A meter's certificate that the caller is willing to give a session.
#[derive(Clone, Debug)]
pub struct MeterKey {
    pub(crate) certified: CertifiedKey,
    pub(crate) until: u64,
    ban_key: Option<Box<(Serial, Secret)>>,
}

impl MeterKey {
    /// Admits the certificate before the unix time `until`: its expiry, plus any grace.
    ///
    /// A session begun before the expiry ends there. One begun in the grace period lasts to
    /// `until`, and its records are marked [`in_grace`](crate::station::SessionInfo::in_grace).
    pub fn new(certified: CertifiedKey, until: u64) -> Self {
        Self {
            certified,
            until,
            ban_key: None,
        }
    }

    /// The certificate and its public key.
    pub fn certified_key(&self) -> &CertifiedKey {
        &self.certified
    }

    /// The certificate's serial.
    pub fn serial(&self) -> Serial {
        self.certified.certificate().serial()
    }
}

/// What the directory says about one handle. Revoked certificates are left out of it.
#[derive(Clone, Debug)]
pub struct DirectoryEntry {
    /// The only suite that the meter may use.
    pub suite: Suite,
    /// Its latest certificate.
    pub current: MeterKey,
    /// The one before, while the meter may still be using it.
    pub previous: Option<MeterKey>,
}

impl DirectoryEntry {
    pub(crate) fn admissible(&self, suite: Suite, now: u64) -> Result<Vec<MeterKey>, Refusal> {
        let fits = |key: &&MeterKey| {
            let certificate = key.certified.certificate();
            certificate.entity() == Entity::Meter && certificate.purpose() == Purpose::Suite(suite)
        };
        let mut keys = [&self.current]
            .into_iter()
            .chain(&self.previous)
            .filter(fits)
            .peekable();
        if self.suite != suite || keys.peek().is_none() {
            return Err(Refusal::WrongSuite);
        }
        let keys: Vec<_> = keys.filter(|key| now < key.until).cloned().collect();
        if keys.is_empty() {
            return Err(Refusal::CertificateExpired);
        }
        Ok(keys)
    }
}
