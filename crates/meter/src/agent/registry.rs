//! The meter's sealed requests to the registry, and what it keeps of the answers.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use gridseal_api::RENEWAL_CONTEXT;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{ProfileRequest, ProfileResponse, RelayRequest, Role, SeriesCount, Trust};
use gridseal_client::{Dialer, NewKeys, Target};
use gridseal_delivery::ProfileAnswer;
use gridseal_process::describe;
use gridseal_protocol::PublicKey;
use gridseal_protocol::relay::Asking;
use prost::Message;
use tokio::task::JoinSet;

use crate::clock::Clock;
use crate::enrolment::Enrolment;

const CALL_TIMEOUT: Duration = Duration::from_secs(20);

pub(super) struct Registry {
    enrolment: Enrolment,
    dir: PathBuf,
    clock: Clock,
    /// The open request for the profile alone, and the one for a certificate too. Each is repeated
    /// as it is, so that a late answer to an earlier attempt still counts.
    asking: [Option<Asking>; 2],
    call: JoinSet<Result<Vec<u8>>>,
}

impl Registry {
    pub(super) fn new(enrolment: Enrolment, dir: &Path, clock: &Clock) -> Self {
        Self {
            enrolment,
            dir: dir.to_owned(),
            clock: clock.clone(),
            asking: [None, None],
            call: JoinSet::new(),
        }
    }

    pub(super) fn enrolment(&self) -> &Enrolment {
        &self.enrolment
    }

    pub(super) fn request(&mut self, renew: bool, counts: Vec<SeriesCount>) -> Result<Vec<u8>> {
        let stored = if renew { self.store_new_keys() } else { Ok(()) };
        if let Err(error) = &stored {
            tracing::warn!(cause = describe(error), "cannot renew yet");
        }
        let renew = renew && stored.is_ok();
        if let Some(asking) = &self.asking[usize::from(renew)] {
            return Ok(asking.request().to_vec());
        }
        let key_request = match self.enrolment.new_keys.as_ref().filter(|_| renew) {
            Some(keys) => keys.requests(RENEWAL_CONTEXT)?.implicit.concat(),
            None => Vec::new(),
        };
        let body = ProfileRequest {
            revision: self.enrolment.profile.revision,
            key_request,
            trust_step: Some(self.enrolment.trust.step()),
            can_seal: true,
            series: self.enrolment.series(),
            counts,
        };
        let asking = Asking::new(
            &self.enrolment.credential()?,
            &PublicKey::from_bytes(&self.enrolment.profile.registry_key)?,
            &body.encode_to_vec(),
            &mut rand::rng(),
        )?;
        Ok(self.asking[usize::from(renew)]
            .insert(asking)
            .request()
            .to_vec())
    }

    /// The key of a renewal is on disk before it is asked for, and stays there until it is certified.
    fn store_new_keys(&mut self) -> Result<()> {
        if self.enrolment.new_keys.is_none() {
            let mut renewing = self.enrolment.clone();
            renewing.new_keys = Some(NewKeys::generate(Role::Meter)?);
            renewing.save(&self.dir)?;
            self.enrolment = renewing;
        }
        Ok(())
    }

    /// Takes a request to the registry directly, in place of any call that is under way.
    pub(super) fn call(&mut self, frame: Vec<u8>) {
        let dialer = Dialer::trusting_any(self.enrolment.trust.roots()).ignoring_expiry();
        let registry = Target::only(Role::Registry, &self.enrolment.registry_address);
        self.call = JoinSet::new();
        self.call.spawn(async move {
            let mut registry = EnrollmentServiceClient::new(dialer.connect(&registry).await?);
            let answer = tokio::time::timeout(CALL_TIMEOUT, registry.relay(RelayRequest { frame }));
            Ok(answer.await??.into_inner().frame)
        });
    }

    /// Waits for ever if there is no call.
    pub(super) async fn call_ended(&mut self) -> Result<Vec<u8>> {
        match self.call.join_next().await {
            Some(outcome) => outcome?,
            None => std::future::pending().await,
        }
    }

    /// Stores what an answer brings, unless it is to no open request.
    pub(super) fn accept(&mut self, answer: &[u8]) -> Result<Option<ProfileAnswer>> {
        let mut open = self.asking.iter().flatten();
        let Some(body) = open.find_map(|asking| asking.open(answer).ok()) else {
            return Ok(None);
        };
        self.asking = [None, None];
        let news = ProfileResponse::decode(&body[..])?;
        if let Some(trust) = news.trust {
            return self.accept_trust(trust, news.time).map(Some);
        }
        let (renewed, registry_time) = (news.grant.is_some(), news.time);
        let updated = self.enrolment.updated(news, self.clock.raw().unix)?;
        let moved = updated.profile.revision != self.enrolment.profile.revision;
        let has_new_series = updated.series() != self.enrolment.series();
        let changed = (renewed || updated.profile != self.enrolment.profile)
            .then(|| updated.client_profile())
            .transpose()?;
        let standby = updated.standby_profile()?;
        let saved = updated.save(&self.dir);
        // Without news, only the time of this check would be lost.
        if changed.is_some() {
            saved?;
            tracing::info!(renewed, moved, "refreshed the profile");
        }
        self.enrolment = updated;
        Ok(Some(ProfileAnswer {
            registry_time: Some(registry_time).filter(|time| *time != 0),
            renew_at: self.enrolment.schedule().renew_at,
            changed,
            standby,
            needs_confirming: renewed || moved || has_new_series,
        }))
    }

    /// New keys of the CA fill an answer by themselves, so the profile is asked for again.
    fn accept_trust(&mut self, offered: Trust, registry_time: u64) -> Result<ProfileAnswer> {
        let mut updated = self.enrolment.clone();
        let own = self.enrolment.credential()?.certificate().serial();
        updated.trust = self.enrolment.trust.updated_for(own, offered)?;
        let (profile, standby) = (updated.client_profile()?, updated.standby_profile()?);
        updated.save(&self.dir)?;
        tracing::info!(step = updated.trust.step(), "the CA's keys have changed");
        self.enrolment = updated;
        Ok(ProfileAnswer {
            registry_time: Some(registry_time),
            renew_at: self.enrolment.schedule().renew_at,
            changed: Some(profile),
            standby,
            needs_confirming: true,
        })
    }
}
