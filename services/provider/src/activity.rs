//! When each meter was last heard from.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use gridseal_api::v1::activity_service_server::ActivityService;
use gridseal_api::v1::{
    Alarm, AlarmKind, GetActivityResponse, GetLastSeenRequest, GetLastSeenResponse, LastSeen,
    ListSeriesRequest, ListSeriesResponse,
};
use gridseal_api::{Error, Result, paging, time};
use gridseal_runtime::directory::METERS;
use gridseal_runtime::server::Reply;
use gridseal_runtime::{Node, telemetry};
use gridseal_store::{Span, Table, Txn};
use opentelemetry::KeyValue;
use tokio::sync::watch;
use tonic::{Request, Response};

use crate::{Provider, alarms, series};

/// Counting reads every meter's record, so a scrape gets the last count.
const MAX_COUNT_AGE: Duration = Duration::from_secs(300);

/// By meter.
pub(crate) const ACTIVITY: Table<Activity> = Table::new("activity").claimed();

#[derive(prost::Message)]
pub(crate) struct Activity {
    /// 0 if never.
    #[prost(uint64, tag = "1")]
    pub(crate) last_heard: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) corrections: u64,
    /// When it was first seen to be enrolled, so that a meter that never reports is noticed too.
    #[prost(uint64, tag = "3")]
    pub(crate) expected_since: u64,
    /// The alarm for its present silence has been raised.
    #[prost(bool, tag = "4")]
    pub(crate) silent: bool,
}

pub(crate) fn note(txn: &mut Txn, meter: &str, heard_at: u64, corrections: u64) -> Result<()> {
    let mut activity = txn.get(&ACTIVITY, meter)?.unwrap_or_default();
    activity.silent &= heard_at <= activity.last_heard;
    activity.last_heard = activity.last_heard.max(heard_at);
    activity.corrections += corrections;
    txn.put(&ACTIVITY, meter, &activity);
    Ok(())
}

pub(crate) async fn count(provider: &Provider) -> Result<GetActivityResponse> {
    let enrolled = provider
        .meters_where(|entry| (!entry.command_serial.is_empty()).then(|| entry.name.into_bytes()))
        .await?;
    let mut counts = GetActivityResponse::default();
    let count = |name, activity: Activity| {
        if enrolled.binary_search(&name).is_ok() {
            counts.silent += u64::from(activity.silent);
            counts.reporting += u64::from(!activity.silent && activity.last_heard != 0);
        }
    };
    provider.store().for_each(ACTIVITY, count).await?;
    Ok(GetActivityResponse {
        unheard: enrolled.len() as u64 - counts.silent - counts.reporting,
        ..counts
    })
}

/// Keeps a gauge of what [`count`] gives. It is absent until the first count.
pub(crate) fn publish_counts(provider: &Provider, silent_after: Duration) {
    let (publish, latest) = watch::channel(None::<GetActivityResponse>);
    telemetry::gauge(
        "gridseal.meters",
        "Enrolled meters, by whether they are heard from",
        move |gauge| {
            let Some(counts) = *latest.borrow() else {
                return;
            };
            for (state, meters) in [
                ("reporting", counts.reporting),
                ("silent", counts.silent),
                ("unheard", counts.unheard),
            ] {
                gauge.observe(meters, &[KeyValue::new("state", state)]);
            }
        },
    );
    let counted = provider.clone();
    provider.node.spawn(async move {
        loop {
            match count(&counted).await {
                Ok(counts) => _ = publish.send(Some(counts)),
                Err(error) => tracing::warn!(%error, "cannot count the meters"),
            }
            tokio::time::sleep(crate::sweep_interval(silent_after).min(MAX_COUNT_AGE)).await;
        }
    });
}

#[tonic::async_trait]
impl ActivityService for Provider {
    async fn get_last_seen(
        &self,
        request: Request<GetLastSeenRequest>,
    ) -> Reply<GetLastSeenResponse> {
        let names = request.into_inner().meters;
        if names.len() > paging::MAX_SIZE as usize {
            return Err(Error::Invalid(format!(
                "name at most {} meters in one call",
                paging::MAX_SIZE
            ))
            .into());
        }
        let meters = self.store().read(move |txn| last_seen(txn, names)).await?;
        Ok(Response::new(GetLastSeenResponse { meters }))
    }

    async fn list_series(&self, request: Request<ListSeriesRequest>) -> Reply<ListSeriesResponse> {
        let meter = request.into_inner().meter;
        let series = self.store().read(move |txn| series::describe(txn, &meter));
        let series = series.await?;
        Ok(Response::new(ListSeriesResponse { series }))
    }
}

fn last_seen(txn: &Txn, names: Vec<String>) -> Result<Vec<LastSeen>> {
    // The names of a list's page lie together, and on PostgreSQL one scan is cheaper than many gets.
    let from_first = Span::all().from(names.iter().min().map_or("", String::as_str));
    let mut near: BTreeMap<_, _> = txn
        .scan(&ACTIVITY, from_first, names.len())?
        .into_iter()
        .collect();
    let look_up = |meter: String| {
        let activity = match near.remove(meter.as_bytes()) {
            Some(activity) => activity,
            None => txn.get(&ACTIVITY, &meter)?.unwrap_or_default(),
        };
        Ok(LastSeen {
            meter,
            time: time::timestamp(activity.last_heard).filter(|_| activity.last_heard != 0),
            silent: activity.silent,
        })
    };
    names.into_iter().map(look_up).collect()
}

/// Raises one alarm for each spell of silence of an enrolled meter.
pub(crate) fn watch_for_silence(node: &Node, limit: Duration) {
    let (interval, started) = (crate::sweep_interval(limit), Instant::now());
    crate::claims::sweep(node, interval, METERS, move |txn, _, meter| {
        // After an outage here, the backlog gets time to arrive first.
        if meter.command_serial.is_empty() || started.elapsed() < interval {
            return Ok(());
        }
        let now = time::now();
        let Some(activity) = txn.get(&ACTIVITY, &meter.name)? else {
            txn.put(
                &ACTIVITY,
                &meter.name,
                &Activity {
                    expected_since: now,
                    ..Activity::default()
                },
            );
            return Ok(());
        };
        if !activity.silent
            && now.saturating_sub(activity.last_heard.max(activity.expected_since))
                > limit.as_secs()
        {
            txn.put(
                &ACTIVITY,
                &meter.name,
                &Activity {
                    silent: true,
                    ..activity
                },
            );
            alarms::raise(txn, Alarm::about(&meter.name, AlarmKind::MeterSilent, now))?;
        }
        Ok(())
    });
}
