//! Who the meter is, and how it reaches its station.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use gridseal_delivery::{Schedule, USES_STANDBY};
use gridseal_protocol::credential::renewal_due;
use gridseal_protocol::meter::Profile;
use gridseal_protocol::{
    CaPublicKey, Certificate, Credential, Handle, Issued, LakaSecrets, NeighbourhoodKey,
    RequestSecret, Serial, trust,
};
use rand_core::Rng;
use zeroize::Zeroizing;

use crate::messages::{EnrollResponse, Grant, MeterProfile, Trust};
use crate::{Error, Record, Result, Storage, protobuf};

/// A command can be on its way for a while, and names the certificate of its day.
const MAX_SERIALS: usize = 16;
const UNREADABLE_ANSWER: Error = Error::Unusable("the registry's answer cannot be read");

message! {
    /// A meter's private key, its profile, and the CA's keys.
    pub struct Enrolment {
        1 => credential: Zeroizing<Vec<u8>>,
        /// Of the present certificate and the ones before it, newest first.
        2 => serials: Vec<[u8; 8]>,
        3 => pub(crate) profile: MeterProfile,
        4 => pub(crate) trust: Trust,
        /// For a host that can call the registry itself. The engine only keeps it.
        5 => pub registry_address: String,
        6 => renew_at: u64,
        /// The key of a renewal that is under way.
        7 => pub(crate) new_key: Option<NewKey>,
        /// By this a host can tell that a token has been spent on it. The engine only keeps it.
        8 => pub token_hash: Vec<u8>,
        /// When the registry last told the profile, by the host's clock.
        9 => profile_checked_at: u64,
    }
}

message! {
    pub(crate) struct NewKey {
        3 => secret: Zeroizing<Vec<u8>>,
    }
}

impl NewKey {
    pub(crate) fn of(secret: &RequestSecret) -> Self {
        let secret = secret.to_bytes().to_vec().into();
        Self { secret }
    }

    pub(crate) fn secret(&self) -> Result<RequestSecret> {
        Ok(RequestSecret::from_bytes(&self.secret)?)
    }
}

impl Enrolment {
    /// Completes the key that began as `secret`, which need never leave the meter. `enroll_response`
    /// is the registry's `EnrollResponse` to its request, in protobuf. The CA's keys in it are
    /// believed, so it must come by a trusted way. `unix` is the time by the host's clock.
    #[inline(never)]
    pub fn new(
        secret: &RequestSecret,
        enroll_response: &[u8],
        unix: u64,
        rng: &mut impl Rng,
    ) -> Result<Self> {
        let response: EnrollResponse = decode_answer(enroll_response)?;
        let no_keys = Error::Unusable("the registry's answer lacks the CA's keys");
        let mut enrolment = Self {
            trust: response.trust.ok_or(no_keys)?,
            new_key: Some(NewKey::of(secret)),
            ..Self::default()
        };
        let grant = response.grant.unwrap_or_default();
        enrolment.update(response.profile, Some(grant), unix, rng)?;
        enrolment.client_profiles()?;
        Ok(enrolment)
    }

    pub fn load(storage: &mut impl Storage) -> Result<Self> {
        Self::from_bytes(&storage.load(Record::Enrolment)?.ok_or(Error::NotEnrolled)?)
    }

    /// Takes the place of any earlier one. That must be of the same meter, since the outbox stays.
    pub fn save(&self, storage: &mut impl Storage) -> Result<()> {
        storage.save(Record::Enrolment, Some(self.to_bytes()))
    }

    /// Reads the bytes of [`Record::Enrolment`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        protobuf::decode(bytes).ok_or(Error::Damaged("the meter's key file"))
    }

    /// The bytes of [`Record::Enrolment`].
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        protobuf::encode(self).into()
    }

    /// Like a clone, by code that firmware has already, and off its stack.
    #[inline(never)]
    pub(crate) fn copy(&self) -> Result<Box<Self>> {
        Self::from_bytes(&self.to_bytes()).map(Box::new)
    }

    pub fn credential(&self) -> Result<Credential> {
        Ok(Credential::from_bytes(&self.credential)?)
    }

    pub fn trust(&self) -> trust::Trust<'_> {
        self.trust.rules()
    }

    pub fn station_address(&self) -> &str {
        &self.profile.station_address
    }

    pub fn standby_address(&self) -> Option<&str> {
        Some(&self.profile.standby.as_ref()?.station_address)
    }

    pub fn seals(&self) -> bool {
        !self.profile.series.is_empty()
    }

    /// In the form that the protocol's client takes: for the meter's station, and for its standby if it has one.
    pub fn client_profiles(&self) -> Result<(Profile, Option<Profile>)> {
        let (own, credential) = (&self.profile, self.credential()?);
        let standby = own
            .standby
            .as_ref()
            .filter(|_| USES_STANDBY)
            .map(|standby| {
                self.client_profile(
                    &credential,
                    [&standby.station_certificate, &standby.time_certificate],
                    [&standby.neighbourhood_key, &standby.laka_secrets],
                )
            });
        let first = self.client_profile(
            &credential,
            [&own.station_certificate, &own.time_certificate],
            [&own.neighbourhood_key, &own.laka_secrets],
        );
        Ok((first?, standby.transpose()?))
    }

    fn client_profile(
        &self,
        credential: &Credential,
        [station, time]: [&[u8]; 2],
        [neighbourhood, laka]: [&[u8]; 2],
    ) -> Result<Profile> {
        let certified = |bytes| {
            let certificate = Certificate::from_bytes(bytes)?;
            let ca = self.trust().key_to_check(certificate.serial())?;
            ca.reconstruct(certificate)
        };
        Ok(Profile {
            credential: credential.clone(),
            handle: Handle::from_bytes(&self.profile.handle)?,
            neighbourhood: NeighbourhoodKey::from_bytes(neighbourhood)?,
            station: certified(station)?,
            station_time: certified(time)?,
            laka: (!laka.is_empty())
                .then(|| LakaSecrets::from_bytes(laka))
                .transpose()?,
            grace: self.trust.grace_seconds,
        })
    }

    pub(crate) fn schedule(&self) -> Schedule {
        let key_set = (self.serial()).and_then(|serial| self.trust().key_set_of(serial));
        let is_under_active_keys = key_set == Some(self.trust().active_key_set());
        Schedule {
            renew_at: if is_under_active_keys {
                self.renew_at
            } else {
                0
            },
            profile_checked_at: self.profile_checked_at,
        }
    }

    /// The id of its present series, or 0.
    pub(crate) fn series(&self) -> u64 {
        self.profile.series.last().map_or(0, |series| series.id)
    }

    /// That of its present certificate.
    pub(crate) fn serial(&self) -> Option<Serial> {
        self.serials.first().copied().map(Serial)
    }

    pub(crate) fn serials(&self) -> Vec<Serial> {
        self.serials.iter().copied().map(Serial).collect()
    }

    /// Takes in the registry's news. After an error it is of no further use.
    pub(crate) fn update(
        &mut self,
        profile: Option<MeterProfile>,
        grant: Option<Grant>,
        unix: u64,
        rng: &mut impl Rng,
    ) -> Result<()> {
        let profile = profile.ok_or(Error::Unusable("the registry's answer lacks the profile"))?;
        let (series, earlier) = (
            self.series(),
            core::mem::replace(&mut self.profile, profile),
        );
        self.profile_checked_at = unix;
        // Once it seals it goes on sealing, whatever a restored or an older registry says.
        if self.series() < series {
            self.profile.series = earlier.series;
        }
        if let Some(grant) = grant
            && let Some(key) = self.new_key.take()
        {
            let [issued] = &grant.implicit[..] else {
                return Err(Error::Unusable(
                    "the registry's answer lacks the certificate",
                ));
            };
            let issued = Issued::from_bytes(issued)?;
            let serial = issued.certificate().serial();
            let issuer = self.trust().issuer_of(serial).ok_or(Error::Unusable(
                "the certificate is under keys of the CA that are retired",
            ))?;
            let ca = CaPublicKey::from_bytes(issuer.issuing_key)?;
            self.credential = key.secret()?.accept(&issued, &ca)?.to_bytes();
            self.serials.truncate(MAX_SERIALS - 1);
            self.serials.insert(0, serial.0);
            self.renew_at = renewal_due(grant.issued_at, grant.expires_at, rng);
        }
        Ok(())
    }
}

pub(crate) fn decode_answer<M: protobuf::Message + Default>(bytes: &[u8]) -> Result<M> {
    protobuf::decode(bytes).ok_or(UNREADABLE_ANSWER)
}
