//! Each meter's use as columns of figures.

use std::ops::Range;

use gridseal_api::v1::{StreamUsageResponse, Usage};
use gridseal_api::{Result, time};
use gridseal_formats::series::Figure;
use gridseal_protocol::reading::Quantity;
use gridseal_runtime::Outlet;

use super::Meter;
use super::request::Query;
use crate::Provider;

pub(super) const PERIODS_PER_MESSAGE: usize = 4096;

pub(super) async fn stream(
    provider: &Provider,
    query: &Query,
    outlet: &Outlet<StreamUsageResponse>,
) -> Result<()> {
    for stay in &query.meters {
        let meter = Meter::open(provider, &stay.meter).await?;
        let mut periods = query.periods(meter.extent(&query.quantities));
        let mut start = periods.range.start;
        loop {
            let next: Vec<_> = periods
                .starting_at(start)
                .take(PERIODS_PER_MESSAGE)
                .collect();
            let times = start..next.last().map_or(start, |last| last.end);
            let mut message = StreamUsageResponse {
                meter: stay.meter.clone(),
                ..message_for(&next)
            };
            for quantity in &query.quantities {
                let Some(reported) = meter.reported.get(quantity) else {
                    continue;
                };
                let (mut figures, mut index) = (vec![Figure::default(); next.len()], 0);
                let add = |period: &Range<u32>, figure| {
                    while next[index].end <= period.start {
                        index += 1;
                    }
                    figures[index] += figure;
                    Ok(())
                };
                (meter.share_out(*quantity, times.clone(), &mut periods, add)).await?;
                let expected = message.seconds.iter().map(|seconds| u64::from(*seconds));
                let usage = Usage {
                    first_start: time::timestamp(reported.extent.start),
                    last_end: time::timestamp(reported.extent.end),
                    ..columns(*quantity, &figures, expected)
                };
                message.usage.push(usage);
            }
            outlet.send(message).await?;
            start = times.end;
            if start == periods.range.end {
                break;
            }
        }
    }
    Ok(())
}

pub(super) fn message_for(periods: &[Range<u32>]) -> StreamUsageResponse {
    StreamUsageResponse {
        start: periods
            .first()
            .and_then(|first| time::timestamp(first.start)),
        seconds: (periods.iter().map(|period| period.end - period.start)).collect(),
        ..Default::default()
    }
}

/// `expected` gives the seconds that each figure would cover if nothing were missing.
pub(super) fn columns(
    quantity: Quantity,
    figures: &[Figure],
    expected: impl Iterator<Item = u64>,
) -> Usage {
    let missing = |(figure, expected): (&Figure, u64)| expected - figure.covered_seconds;
    Usage {
        quantity: quantity as i32 + 1,
        values: figures.iter().map(|figure| figure.value).collect(),
        estimated_values: figures.iter().map(|f| f.estimated_value).collect(),
        estimated_seconds: figures.iter().map(|f| f.estimated_seconds).collect(),
        missing_seconds: figures.iter().zip(expected).map(missing).collect(),
        ..Default::default()
    }
}
