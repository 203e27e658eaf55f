//! One meter's use as the rows of an export.

use std::ops::Range;

use gridseal_api::Result;
use gridseal_api::v1::{self, StreamSumsResponse};
use gridseal_formats::series::{Division, Sum, Sums};
use gridseal_runtime::Outlet;

use super::Meter;

const SUMS_PER_MESSAGE: usize = 4096;

pub(super) async fn stream(
    meter: &Meter,
    division: &Division,
    range: Range<u32>,
    outlet: &Outlet<StreamSumsResponse>,
) -> Result<()> {
    for (quantity, reported) in &meter.reported {
        for mut sums in Sums::for_each_series(&reported.channels, division, &range) {
            let mut rest = range.clone();
            while let Some(pieces) = meter.next_pieces(*quantity, &mut rest).await? {
                send(&sums.push(&pieces), outlet).await?;
            }
            send(sums.finish().as_slice(), outlet).await?;
        }
    }
    let mut last = StreamSumsResponse::default();
    for channel in &meter.sub_meters {
        let times = range.start.into()..range.end.into();
        last.sub_meter_readings += meter.count_readings(*channel, times).await?;
    }
    outlet.send(last).await
}

async fn send(sums: &[Sum], outlet: &Outlet<StreamSumsResponse>) -> Result<()> {
    let message = |sum: &Sum| v1::Sum {
        reading: Some(v1::Reading {
            receive_time: None,
            ..v1::Reading::new(&sum.reading, 0)
        }),
        covered_seconds: sum.covered_seconds,
        estimated_value: sum.estimated_value,
        estimated_seconds: sum.estimated_seconds,
    };
    for page in sums.chunks(SUMS_PER_MESSAGE) {
        let page = StreamSumsResponse {
            sums: page.iter().map(message).collect(),
            sub_meter_readings: 0,
        };
        outlet.send(page).await?;
    }
    Ok(())
}
