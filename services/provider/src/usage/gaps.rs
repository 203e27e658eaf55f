//! The times for which a meter's use is missing.

use std::ops::Range;

use gridseal_api::v1::{Gap, StreamGapsResponse, TimeRange};
use gridseal_api::{Result, time};
use gridseal_formats::series::Piece;
use gridseal_protocol::reading::{Kind, Quantity};
use gridseal_runtime::Outlet;

use super::Meter;
use super::request::Bounds;

const GAPS_PER_MESSAGE: usize = 4096;

pub(super) async fn stream(
    meter: &Meter,
    bounds: Bounds,
    spacing: u32,
    outlet: &Outlet<StreamGapsResponse>,
) -> Result<()> {
    let now = u32::try_from(time::now()).unwrap_or(u32::MAX);
    // Gaps wait here until it is clear that the meter has data in the range at all.
    let (mut gaps, mut has_data) = (Vec::new(), false);
    for (quantity, reported) in &meter.reported {
        let (extent, range) = (&reported.extent, bounds.widest());
        has_data |= range.contains(&extent.start);
        let is_overdue = now.saturating_sub(extent.end) > spacing;
        let end = bounds
            .end
            .unwrap_or(if is_overdue { now } else { extent.end });
        let mut rest = bounds.start.unwrap_or(extent.start)..end;
        let (mut covered_until, mut interval) = (rest.start, None);
        while let Some(pieces) = meter.next_pieces(*quantity, &mut rest).await? {
            has_data |= pieces.iter().any(Piece::is_known);
            for together in pieces.chunk_by(|a, b| a.times == b.times) {
                if !together.iter().all(|piece| covers(piece, spacing)) {
                    continue;
                }
                let piece = &together[0];
                interval = (piece.kind() == Kind::Interval).then(|| piece.resolution());
                gaps.extend(gap(*quantity, covered_until..piece.times.start, interval));
                covered_until = piece.times.end;
            }
            if has_data {
                send(&mut gaps, outlet).await?;
            }
        }
        gaps.extend(gap(*quantity, covered_until..end, interval));
    }
    if !has_data {
        let [start, end] = [bounds.start, bounds.end].map(|edge| edge.and_then(time::timestamp));
        gaps = vec![Gap {
            range: Some(TimeRange { start, end }),
            ..Gap::default()
        }];
    }
    send(&mut gaps, outlet).await
}

fn covers(piece: &Piece, spacing: u32) -> bool {
    piece.is_known() && (piece.kind() == Kind::Interval || piece.resolution() <= spacing)
}

fn gap(quantity: Quantity, times: Range<u32>, interval: Option<u32>) -> Option<Gap> {
    (!times.is_empty()).then(|| Gap {
        quantity: quantity as i32 + 1,
        intervals: interval.map_or(0, |length| (times.end - times.start).div_ceil(length)),
        range: Some(TimeRange {
            start: time::timestamp(times.start),
            end: time::timestamp(times.end),
        }),
    })
}

async fn send(gaps: &mut Vec<Gap>, outlet: &Outlet<StreamGapsResponse>) -> Result<()> {
    for page in std::mem::take(gaps).chunks(GAPS_PER_MESSAGE) {
        let gaps = page.to_vec();
        outlet.send(StreamGapsResponse { gaps }).await?;
    }
    Ok(())
}
