//! Whether meters are heard from: the status of each, and how many have each status.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use anyhow::Result;
use futures_util::TryStreamExt;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{
    CountMetersRequest, CountMetersResponse, GetActivityRequest, GetActivityResponse,
    ListMetersRequest, Standing,
};
use gridseal_api::{names, paging};
use gridseal_process::describe;
use maud::{Markup, html};

use super::layout::badge;
use super::{Console, text};
use crate::commands::meter_list::{Providers, Seen};
use crate::{Connection, output, pages};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Status {
    Online,
    Silent,
    Unheard,
    Revoked,
    /// Its provider does not answer.
    Unknown,
}

impl Status {
    pub(super) const KNOWN: [Self; 4] = [Self::Online, Self::Silent, Self::Unheard, Self::Revoked];

    pub(super) fn of(seen: &Seen) -> Self {
        match (seen.meter.standing(), seen.is_silent(), seen.time()) {
            (Standing::Revoked, ..) => Self::Revoked,
            (Standing::Invited, ..) | (_, Some(false), None) => Self::Unheard,
            (_, None, _) => Self::Unknown,
            (_, Some(true), _) => Self::Silent,
            (_, Some(false), Some(_)) => Self::Online,
        }
    }

    /// Its name in an address.
    pub(super) fn key(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Silent => "silent",
            Self::Unheard => "unheard",
            Self::Revoked => "revoked",
            Self::Unknown => "unknown",
        }
    }

    pub(super) fn label(self) -> String {
        match self {
            Self::Unheard => "Not yet heard from".into(),
            status => text::sentence(status.key()),
        }
    }

    pub(super) fn tone(self) -> &'static str {
        match self {
            Self::Online => "good",
            Self::Silent => "warn",
            Self::Revoked => "bad",
            Self::Unheard | Self::Unknown => "plain",
        }
    }
}

/// The meter's status, and its standing where that says more.
pub(super) fn badges(seen: &Seen) -> Markup {
    let (status, standing) = (Status::of(seen), seen.meter.standing());
    html! {
        (badge(status.tone(), &status.label()))
        @if standing == Standing::Invited { " " (badge("plain", &names::of_variant(standing))) }
        @if standing == Standing::Expired { " " (badge("warn", &names::of_variant(standing))) }
    }
}

pub(super) fn last_seen(console: &Console, seen: &Seen) -> Markup {
    html! {
        @if let Some(time) = seen.time() {
            time datetime=[output::time(Some(time)).as_str()] title=(text::moment(Some(time), &console.zone)) { (text::ago(&time)) }
        } @else if seen.last.is_some() {
            span.muted { "Never" }
        } @else {
            span.muted { "Unknown" }
        }
    }
}

/// Calls `each` with the meters that `request` selects, asking providers about `batch` at a time.
/// Returns why some providers could not be asked.
pub(super) async fn walk(
    connection: &Connection,
    request: ListMetersRequest,
    batch: usize,
    mut each: impl FnMut(Seen) -> ControlFlow<()>,
) -> Result<Vec<String>> {
    let mut listed = pages::meters(connection.registry_channel().await?, request);
    let mut providers = Providers::new(connection, false);
    loop {
        let mut meters = Vec::new();
        while meters.len() < batch
            && let Some(meter) = listed.try_next().await?
        {
            meters.push(meter);
        }
        let is_last = meters.len() < batch;
        let seen = providers.look_up(meters).await?;
        if seen.into_iter().try_for_each(&mut each).is_break() || is_last {
            return Ok(providers.warnings);
        }
    }
}

#[derive(Default)]
pub(super) struct Counts {
    /// A status is absent if its meters cannot be counted.
    pub(super) meters: BTreeMap<Status, u64>,
    pub(super) problems: Vec<String>,
}

impl Counts {
    pub(super) async fn of(connection: &Connection) -> Self {
        let (standings, activity) = tokio::join!(standings(connection), activity(connection));
        let mut counts = Self::default();
        let (standings, activity) = (counts.note(standings), counts.note(activity));
        if let (Some(standings), Some(activity)) = (standings, activity) {
            // The services count far faster than a walk does, but a provider may be behind the registry.
            let customers = activity.reporting + activity.silent + activity.unheard;
            if customers != standings.enrolled + standings.expired {
                let walked = Self::one_by_one(connection).await;
                return counts.note(walked).unwrap_or(counts);
            }
            let unheard = standings.invited + activity.unheard;
            counts.meters.insert(Status::Unheard, unheard);
        }
        if let Some(standings) = standings {
            counts.meters.insert(Status::Revoked, standings.revoked);
        }
        if let Some(activity) = activity {
            counts.meters.insert(Status::Online, activity.reporting);
            counts.meters.insert(Status::Silent, activity.silent);
        }
        counts
    }

    async fn one_by_one(connection: &Connection) -> Result<Self> {
        let mut meters = BTreeMap::from(Status::KNOWN.map(|status| (status, 0)));
        let count = |seen: Seen| {
            *meters.entry(Status::of(&seen)).or_default() += 1;
            ControlFlow::Continue(())
        };
        let all = ListMetersRequest::default();
        let problems = walk(connection, all, paging::MAX_SIZE as usize, count).await?;
        Ok(Self { meters, problems })
    }

    fn note<T>(&mut self, answer: Result<T>) -> Option<T> {
        answer
            .inspect_err(|error| self.problems.push(describe(error)))
            .ok()
    }
}

async fn standings(connection: &Connection) -> Result<CountMetersResponse> {
    let mut registry = connection.registry().await?;
    Ok(registry
        .count_meters(CountMetersRequest {})
        .await?
        .into_inner())
}

async fn activity(connection: &Connection) -> Result<GetActivityResponse> {
    let mut all = GetActivityResponse::default();
    for provider in connection.provider_channels(None).await? {
        let own = ReadingServiceClient::new(provider)
            .get_activity(GetActivityRequest {})
            .await?
            .into_inner();
        all.reporting += own.reporting;
        all.silent += own.silent;
        all.unheard += own.unheard;
    }
    Ok(all)
}
