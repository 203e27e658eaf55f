//! When each meter was last heard from.

use std::time::{Duration, Instant};

use gridseal_api::v1::{Alarm, AlarmKind, GetActivityResponse};
use gridseal_api::{Result, time};
use gridseal_runtime::Node;
use gridseal_runtime::directory::METERS;
use gridseal_store::{Table, Txn};

use crate::{Provider, alarms};

/// By meter.
pub(crate) const ACTIVITY: Table<Activity> = Table::new("activity");

#[derive(prost::Message)]
pub(crate) struct Activity {
    /// 0 if never.
    #[prost(uint64, tag = "1")]
    pub(crate) last_heard: u64,
    #[prost(uint64, tag = "2")]
    pub(crate) corrections: u64,
    /// When it was first seen to be enrolled, so that a meter that never reports is noticed too.
    #[prost(uint64, tag = "3")]
    expected_since: u64,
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

/// Raises one alarm for each spell of silence of an enrolled meter.
pub(crate) fn watch_for_silence(node: &Node, limit: Duration) {
    let (interval, started) = (crate::sweep_interval(limit), Instant::now());
    node.sweep(interval, METERS, move |txn, _, meter| {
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
