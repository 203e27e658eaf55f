//! Keeps the meter's certificate and profile fresh, through sealed requests to the registry. They
//! go through the station, or directly if the station is silent.

use std::time::Duration;

use anyhow::Result;
use gridseal_api::RENEWAL_CONTEXT;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{ProfileRequest, ProfileResponse, RelayRequest, Role};
use gridseal_protocol::PublicKey;
use gridseal_protocol::meter::Client;
use gridseal_protocol::relay::Asking;
use gridseal_runtime::Backoff;
use gridseal_runtime::client::{Dialer, Target};
use gridseal_runtime::identity::NewKeys;
use gridseal_runtime::process::describe;
use prost::Message;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Agent;

/// For the registry's answer, once the station has the request.
const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

enum Relayed {
    Idle,
    Sending,
    /// The station has the request; polls collect the answer until this time.
    Awaited(Instant),
}

/// Spaces out attempts.
struct Pace {
    backoff: Backoff,
    not_before: Instant,
}

impl Pace {
    fn new(first: Duration) -> Self {
        Self {
            backoff: Backoff::new(first, LONGEST_PAUSE),
            not_before: Instant::now(),
        }
    }

    /// Whether an attempt may start now. If so, the next one must wait longer.
    fn admit(&mut self) -> bool {
        let is_time = Instant::now() >= self.not_before;
        if is_time {
            self.not_before = Instant::now() + self.backoff.next_pause();
        }
        is_time
    }
}

pub(super) struct Refresh {
    /// The station has asked for it, or a move is yet to be confirmed.
    wanted: bool,
    /// The request that both ways carry, and whether it asks for a certificate.
    asking: Option<(Asking, bool)>,
    relayed: Relayed,
    relayed_pace: Pace,
    direct: JoinSet<Result<Vec<u8>>>,
    direct_pace: Pace,
}

impl Refresh {
    pub(super) fn new() -> Self {
        Self {
            wanted: false,
            asking: None,
            relayed: Relayed::Idle,
            relayed_pace: Pace::new(Duration::from_secs(1)),
            direct: JoinSet::new(),
            direct_pace: Pace::new(Duration::from_secs(10)),
        }
    }

    pub(super) fn want(&mut self) {
        self.wanted = true;
    }

    pub(super) fn is_under_way(&self) -> bool {
        match self.relayed {
            Relayed::Idle => false,
            Relayed::Sending => true,
            Relayed::Awaited(deadline) => Instant::now() < deadline,
        }
    }

    /// A request to send through the station, if one is due.
    pub(super) fn next_request(
        &mut self,
        agent: &mut Agent,
        client: &Client,
        now: u64,
    ) -> Result<Option<Vec<u8>>> {
        // Only a session shows that the clock, and so the renewal's being due, is right.
        let is_due = self.wanted || now >= agent.enrolment.renew_at;
        if !is_due || !client.has_session() || self.is_under_way() || !self.relayed_pace.admit() {
            return Ok(None);
        }
        self.relayed = Relayed::Sending;
        self.request(agent, client, now).map(Some)
    }

    pub(super) fn sent(&mut self) {
        self.relayed = Relayed::Awaited(Instant::now() + PATIENCE);
    }

    pub(super) fn ask_directly(
        &mut self,
        agent: &mut Agent,
        client: &Client,
        now: u64,
    ) -> Result<()> {
        if self.direct.is_empty() && self.direct_pace.admit() {
            let frame = self.request(agent, client, now)?;
            let dialer = Dialer::trusting(&agent.enrolment.trust.x509_root).ignoring_expiry();
            let registry = Target::only(Role::Registry, &agent.enrolment.registry_address);
            self.direct.spawn(async move {
                let mut registry = EnrollmentServiceClient::new(dialer.connect(&registry).await?);
                Ok(
                    tokio::time::timeout(PATIENCE, registry.relay(RelayRequest { frame }))
                        .await??
                        .into_inner()
                        .frame,
                )
            });
        }
        Ok(())
    }

    pub(super) async fn direct_answer(&mut self) -> Vec<u8> {
        while let Some(outcome) = self.direct.join_next().await {
            match outcome.map_err(Into::into).flatten() {
                Ok(answer) => return answer,
                Err(error) => {
                    tracing::debug!(cause = describe(&error), "the registry cannot help either")
                }
            }
        }
        std::future::pending().await
    }

    /// The open request, or a new one. The key of a renewal is on disk before it is asked for.
    fn request(&mut self, agent: &mut Agent, client: &Client, now: u64) -> Result<Vec<u8>> {
        let enrolment = &mut agent.enrolment;
        if now >= enrolment.renew_at && enrolment.new_keys.is_none() {
            enrolment.new_keys = Some(NewKeys::generate(Role::Meter)?);
            enrolment.save(agent.outbox.store.dir())?;
        }
        let renews = enrolment.new_keys.is_some();
        if let Some((asking, _)) = self
            .asking
            .as_ref()
            .filter(|(_, asks_renewal)| *asks_renewal == renews)
        {
            return Ok(asking.request().to_vec());
        }
        let keys = enrolment
            .new_keys
            .as_ref()
            .map(|keys| keys.requests(RENEWAL_CONTEXT))
            .transpose()?;
        let body = ProfileRequest {
            revision: enrolment.profile.revision,
            key_request: keys.map(|keys| keys.implicit.concat()).unwrap_or_default(),
        };
        let registry = PublicKey::from_bytes(&enrolment.profile.registry_key)?;
        let asking = Asking::new(
            &client.profile().credential,
            &registry,
            &body.encode_to_vec(),
            &mut rand::rng(),
        )?;
        Ok(self.asking.insert((asking, renews)).0.request().to_vec())
    }

    /// Stores what an answer brings, and says whether the meter must connect anew.
    pub(super) fn accept(&mut self, agent: &mut Agent, answer: &[u8]) -> Result<bool> {
        let Some(body) = self
            .asking
            .as_ref()
            .and_then(|(asking, _)| asking.open(answer).ok())
        else {
            tracing::debug!("ignored an answer to another request");
            return Ok(false);
        };
        let news = ProfileResponse::decode(&body[..])?;
        let renewed = news.grant.is_some();
        let updated = agent.enrolment.updated(news)?;
        let moved = updated.profile.revision != agent.enrolment.profile.revision;
        let changed = renewed || updated.profile != agent.enrolment.profile;
        (self.asking, self.relayed, self.wanted) = (None, Relayed::Idle, moved);
        if changed {
            updated.client_profile()?;
            updated.save(agent.outbox.store.dir())?;
            tracing::info!(renewed, moved, "refreshed the profile");
            agent.enrolment = updated;
            *self = Self {
                wanted: moved,
                ..Self::new()
            };
        }
        Ok(changed)
    }
}
