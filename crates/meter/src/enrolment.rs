//! The meter's key file: who it is, and how it reaches its station.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use gridseal_api::v1::{JoinToken, MeterProfile, ProfileResponse, Role, Trust};
use gridseal_api::{hash_secret, time};
use gridseal_client::NewKeys;
use gridseal_delivery::Schedule;
use gridseal_protocol::meter::Profile;
use gridseal_protocol::{Credential, Serial};
use gridseal_store::{Format, file};

const FILE: &str = "meter.key";
/// Version 1 lacks series. An agent that ignored them would send what its provider drops.
const FORMAT: Format = Format {
    kind: "meter key file",
    version: 2,
};
/// A command can be on its way for a while, and names the certificate of its day.
const MAX_SERIALS: usize = 16;

#[derive(Clone, prost::Message)]
#[prost(skip_debug)]
pub(crate) struct Enrolment {
    #[prost(bytes, tag = "1")]
    credential: Vec<u8>,
    /// Of the present certificate and the ones before it, newest first.
    #[prost(bytes, repeated, tag = "2")]
    serials: Vec<Vec<u8>>,
    #[prost(message, required, tag = "3")]
    pub(crate) profile: MeterProfile,
    #[prost(message, required, tag = "4")]
    pub(crate) trust: Trust,
    #[prost(string, tag = "5")]
    pub(crate) registry_address: String,
    #[prost(uint64, tag = "6")]
    renew_at: u64,
    /// The key of a renewal that is under way.
    #[prost(message, optional, tag = "7")]
    pub(crate) new_keys: Option<NewKeys>,
    #[prost(bytes, tag = "8")]
    token_hash: Vec<u8>,
    /// When the registry last told the profile, by the system's clock.
    #[prost(uint64, tag = "9")]
    profile_checked_at: u64,
}

impl Drop for Enrolment {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(&mut self.credential);
    }
}

fn path(dir: &Path) -> PathBuf {
    dir.join(FILE)
}

impl Enrolment {
    pub(crate) fn load(dir: &Path) -> Result<Self> {
        file::load(&path(dir), FORMAT)?.with_context(|| {
            format!(
                "{} is missing; run `gridseal-meter enroll` with this --dir first",
                path(dir).display()
            )
        })
    }

    pub(crate) fn save(&self, dir: &Path) -> Result<()> {
        Ok(file::save(&path(dir), FORMAT, self)?)
    }

    pub(crate) fn credential(&self) -> Result<Credential> {
        Ok(Credential::from_bytes(&self.credential)?)
    }

    pub(crate) fn name(&self) -> Result<String> {
        Ok(self.credential()?.certificate().name().to_owned())
    }

    pub(crate) fn schedule(&self) -> Schedule {
        let key_set = (self.serials().first()).and_then(|serial| self.trust.key_set_of(*serial));
        let is_under_active_keys = key_set == Some(self.trust.active_key_set());
        Schedule {
            renew_at: if is_under_active_keys {
                self.renew_at
            } else {
                0
            },
            profile_checked_at: self.profile_checked_at,
        }
    }

    pub(crate) fn seals(&self) -> bool {
        !self.profile.series.is_empty()
    }

    /// The id of its present series, or 0.
    pub(crate) fn series(&self) -> u64 {
        self.profile.series.last().map_or(0, |series| series.id)
    }

    /// That of its present certificate.
    pub(crate) fn serial(&self) -> Option<Serial> {
        Serial::from_bytes(self.serials.first()?).ok()
    }

    pub(crate) fn serials(&self) -> Vec<Serial> {
        self.serials
            .iter()
            .filter_map(|serial| Serial::from_bytes(serial).ok())
            .collect()
    }

    /// In the form that the protocol's client takes.
    pub(crate) fn client_profile(&self) -> Result<Profile> {
        Ok(self.profile.for_client(self.credential()?, &self.trust)?)
    }

    /// Like `client_profile`, for the meter's standby if it has one.
    pub(crate) fn standby_profile(&self) -> Result<Option<Profile>> {
        let Some(profile) = self.profile.at_standby() else {
            return Ok(None);
        };
        Ok(Some(profile.for_client(self.credential()?, &self.trust)?))
    }

    /// This enrolment with the registry's news in it.
    pub(crate) fn updated(&self, news: ProfileResponse, now: u64) -> Result<Self> {
        let mut updated = self.clone();
        updated.profile_checked_at = now;
        updated.profile = news
            .profile
            .context("the registry's answer lacks the profile")?;
        // Once it seals it goes on sealing, whatever a restored or an older registry says.
        if updated.series() < self.series() {
            updated.profile.series.clone_from(&self.profile.series);
        }
        if let Some(grant) = news.grant
            && let Some(keys) = updated.new_keys.take()
        {
            let credential = keys
                .accept(&grant, &self.trust)?
                .pop()
                .context("the registry's answer lacks the certificate")?;
            updated.credential = credential.to_bytes().to_vec();
            updated
                .serials
                .insert(0, credential.certificate().serial().0.to_vec());
            updated.serials.truncate(MAX_SERIALS);
            updated.renew_at = gridseal_client::renewal_due(grant.issued_at, grant.expires_at);
        }
        Ok(updated)
    }
}

/// What the protocol's client needs in order to be the meter in `dir`.
pub fn profile(dir: &Path) -> Result<Profile> {
    Enrolment::load(dir)?.client_profile()
}

/// Enrols the meter in `dir`, and returns its name. Cut off at any point, it can be run again.
/// `replace` lets a new token take the place of an earlier enrolment, and keeps the outbox.
pub async fn enroll(dir: &Path, token: &JoinToken, replace: bool) -> Result<String> {
    ensure!(
        token.role() == Role::Meter,
        "that token enrols a {}; get a meter's with `gridseal meter add`",
        token.role()
    );
    file::create_dir(dir)?;
    let token_hash = hash_secret(&token.secret).to_vec();
    let mut name = String::new();
    if let Some(held) = file::load::<Enrolment>(&path(dir), FORMAT)? {
        name = held.name()?;
        if held.token_hash == token_hash {
            return Ok(name);
        } else if !replace {
            bail!(
                "{} already holds the meter {name:?}; choose another --dir, or pass --replace if the token is for the same meter",
                dir.display()
            );
        }
    }

    let (keys, response) = gridseal_client::enroll_from(dir, token, &name).await?;
    let mut empty = Enrolment::default();
    empty.trust = response
        .trust
        .context("the registry's answer lacks the CA's keys")?;
    (empty.registry_address, empty.token_hash, empty.new_keys) =
        (token.address.clone(), token_hash, Some(keys));
    let news = ProfileResponse {
        profile: response.profile,
        grant: response.grant,
        time: response.time,
        ..Default::default()
    };
    let enrolment = empty.updated(news, time::now())?;
    enrolment.client_profile()?;
    enrolment.standby_profile()?;
    enrolment.save(dir)?;
    gridseal_client::finish_enrolment(dir)?;
    if time::now().abs_diff(response.time) > gridseal_protocol::DEFAULT_WINDOW.into() {
        eprintln!(
            "the clock here is off by {} seconds; the agent will take the time from its station",
            time::now().abs_diff(response.time)
        );
    }
    Ok(response.name)
}
