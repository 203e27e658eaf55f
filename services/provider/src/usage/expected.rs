//! The times for which a sum of meters should have data, so that the rest can be called missing.

use std::ops::Range;

use gridseal_api::{Result, time};
use gridseal_protocol::reading::Quantity;

use super::Meter;
use super::placements::{Service, Stay};
use crate::Provider;
use crate::activity::ACTIVITY;

/// When `meter` should have reported `quantity`. It holds all the time that it did.
pub(super) async fn in_service(
    provider: &Provider,
    stay: &Stay,
    meter: &Meter,
    quantity: Quantity,
) -> Result<Option<Range<u32>>> {
    let extent = meter
        .reported
        .get(&quantity)
        .map(|known| known.extent.clone());
    let is_import = quantity == Quantity::Import;
    if extent.is_none() && !(is_import && meter.reported.is_empty()) {
        return Ok(None);
    }
    let first = extent.as_ref().map_or(u32::MAX, |extent| extent.start);
    Ok(match stay.service {
        Service::Ended => extent,
        // Solar panels, or a gas meter, may come years after the meter.
        _ if !is_import => Some(first..u32::MAX),
        Service::Always => Some(0..u32::MAX),
        Service::Continuing => {
            let name = stay.meter.clone();
            let activity = provider.store().read(move |txn| txn.get(&ACTIVITY, name));
            let enrolled = activity.await?.map(|activity| activity.expected_since);
            let enrolled = enrolled.filter(|time| *time != 0).unwrap_or(time::now());
            Some(first.min(enrolled.try_into().unwrap_or(u32::MAX))..u32::MAX)
        }
    })
}

/// Many ranges of time, which may overlap.
pub(super) struct Expected {
    /// Each ascending, with the sum of the times up to and including it.
    starts: Vec<(u32, u64)>,
    ends: Vec<(u32, u64)>,
}

impl Expected {
    pub(super) fn new(ranges: &[Range<u32>]) -> Self {
        let edges = |edge: fn(&Range<u32>) -> u32| {
            let (mut times, mut sum) = (Vec::from_iter(ranges.iter().map(edge)), 0u64);
            times.sort_unstable();
            let add = |time: u32| {
                sum += u64::from(time);
                (time, sum)
            };
            times.into_iter().map(add).collect::<Vec<_>>()
        };
        Self {
            starts: edges(|range| range.start),
            ends: edges(|range| range.end),
        }
    }

    /// The seconds of all ranges together that lie in `period`.
    pub(super) fn seconds_in(&self, period: &Range<u32>) -> u64 {
        let since = |edges: &[(u32, u64)], time: u32| {
            let past = &edges[..edges.partition_point(|(edge, _)| *edge <= time)];
            past.len() as u64 * u64::from(time) - past.last().map_or(0, |(_, sum)| *sum)
        };
        let by = |time| since(&self.starts, time) - since(&self.ends, time);
        by(period.end) - by(period.start)
    }
}
