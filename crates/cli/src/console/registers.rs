//! What a meter's counters stood at.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::Result;
use gridseal_api::time;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{LeftOut, StreamReadingsRequest};
use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};
use maud::{Markup, html};

use super::layout::table;
use super::text;
use super::window::Window;
use crate::usage;

const DAY: u32 = 86_400;

/// The last reading of each register in the window, with its end; `None` if there is none.
pub(super) async fn last_in(
    window: &Window,
    provider: &tonic::transport::Channel,
    meter: &str,
    extents: &BTreeMap<Quantity, Range<u32>>,
) -> Result<Option<Markup>> {
    let (times, mut found) = (window.times(), BTreeMap::<Channel, Reading>::new());
    let (mut before, mut span) = (times.end.saturating_add(1), DAY);
    // Backwards in growing steps, since a month may hold a million readings.
    while let Some(end) = next_end(extents, &found, before).filter(|end| *end > times.start) {
        before = end.saturating_sub(span).max(times.start);
        span = span.saturating_mul(2);
        let request = StreamReadingsRequest {
            meter: meter.to_owned(),
            range: usage::range(&(before..end)),
        };
        let mut client = ReadingServiceClient::new(provider.clone());
        let mut pages = client.stream_readings(request).await?.into_inner();
        while let Some(page) = pages.message().await? {
            for message in &page.readings {
                let reading: Reading = message.try_into()?;
                let counts =
                    message.left_out() == LeftOut::Unspecified && reading.quality != Quality::Null;
                let is_later =
                    (found.get(&reading.channel)).is_none_or(|it| it.time < reading.time);
                if reading.channel.kind == Kind::Register && counts && is_later {
                    found.insert(reading.channel, reading);
                }
            }
        }
    }
    let row = |reading: &Reading| {
        let channel = reading.channel;
        html! {
            td {
                (text::words(channel.quantity))
                @if channel.tariff != 0 { ", tariff " (channel.tariff) }
                @if channel.device != 0 { ", sub-meter " (channel.device) }
            }
            td { (text::amount(channel.quantity, reading.value)) }
            td { (text::moment(time::timestamp(reading.time), window.zone())) }
            td { (text::words(reading.quality)) }
        }
    };
    let (columns, rows) = (
        ["Register", "Value", "Read", "Quality"],
        found.values().map(row),
    );
    Ok((!found.is_empty()).then(|| table(&columns, rows.collect(), "")))
}

/// Where to look next: the latest end, up to `before`, of a quantity that has shown no register.
fn next_end(
    extents: &BTreeMap<Quantity, Range<u32>>,
    found: &BTreeMap<Channel, Reading>,
    before: u32,
) -> Option<u32> {
    let is_found = |quantity| (found.keys()).any(|it| it.device == 0 && it.quantity == quantity);
    (extents.iter())
        .filter(|(quantity, extent)| !is_found(**quantity) && extent.start < before)
        .map(|(_, extent)| extent.end.saturating_add(1).min(before))
        .max()
}
