//! What a meter must know to reach its station.

use crate::clock::EARLIEST;
use crate::{
    CertifiedKey, Credential, Entity, Error, Handle, LakaSecrets, NeighbourhoodKey, Purpose, Suite,
};

/// Whether this build's meters have `suite`. It is inlined so that the code of the others is dropped.
#[inline(always)]
fn is_built(suite: Suite) -> bool {
    let is_named = match suite {
        Suite::Peas => cfg!(feature = "only-peas"),
        Suite::Laka => cfg!(feature = "only-laka"),
        Suite::Salem => cfg!(feature = "only-salem"),
        Suite::Ban => cfg!(feature = "only-ban"),
    };
    is_named
        || cfg!(not(any(
            feature = "only-peas",
            feature = "only-laka",
            feature = "only-salem",
            feature = "only-ban"
        )))
}

/// A meter's credential and what enrolment told it about its station.
#[derive(Clone, Debug)]
pub struct Profile {
    /// The meter's own. Its purpose fixes the suite.
    pub credential: Credential,
    /// What the station's directory calls the meter.
    pub handle: Handle,
    /// The station's neighbourhood key.
    pub neighbourhood: NeighbourhoodKey,
    /// The station's certificate for the meter's suite.
    pub station: CertifiedKey,
    /// The station's certificate for `time`.
    pub station_time: CertifiedKey,
    /// Required for `laka`, and unused otherwise.
    pub laka: Option<LakaSecrets>,
    /// For how many seconds past its expiry `station` is still believed, so that a meter that
    /// was away can reach the registry for the new one.
    pub grace: u64,
}

impl Profile {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let own = self.credential.certificate();
        let (Entity::Meter, Purpose::Suite(suite)) = (own.entity(), own.purpose()) else {
            return Err(Error::WrongCertificate("a meter"));
        };
        if !is_built(suite) {
            return Err(Error::WrongCertificate("the suites of this build"));
        }
        let serves = |key: &CertifiedKey, purpose| {
            key.certificate().entity().is_station() && key.certificate().purpose() == purpose
        };
        if !serves(&self.station, own.purpose()) {
            return Err(Error::WrongCertificate("a station of the meter's suite"));
        }
        if !serves(&self.station_time, Purpose::Time) {
            return Err(Error::WrongCertificate("telling the time"));
        }
        if suite == Suite::Laka && self.laka.is_none() {
            return Err(Error::Malformed("profile, which lacks its laka secrets"));
        }
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn suite(&self) -> Suite {
        Suite::from_code(self.credential.certificate().purpose().code())
            .filter(|suite| is_built(*suite))
            .expect("a client checks its profile first")
    }

    pub(crate) fn laka_secrets(&self) -> &LakaSecrets {
        self.laka
            .as_ref()
            .expect("a client checks its profile first")
    }

    /// The unix time from which the station's certificate is no longer believed.
    pub(crate) fn station_until(&self) -> u64 {
        self.station
            .certificate()
            .expires()
            .saturating_add(self.grace)
    }

    /// When the station will end a session begun at `now`, as far as certificates decide it.
    pub(crate) fn session_end(&self, now: u64) -> u64 {
        let own = self.credential.certificate().session_end(now, u64::MAX);
        own.min(
            self.station
                .certificate()
                .session_end(now, self.station_until()),
        )
    }

    /// Whether a clock that says `now` is worth trying a handshake with.
    pub(crate) fn is_plausible(&self, now: u64) -> bool {
        const DAY: u64 = 24 * 60 * 60;
        let own = self.credential.certificate();
        let until = own.expires().saturating_add(DAY).min(self.station_until());
        now >= EARLIEST && (own.issued().saturating_sub(DAY)..until).contains(&now)
    }
}
