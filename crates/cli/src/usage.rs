//! Use, as a provider works it out. Nothing in this program computes it from readings.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use anyhow::{Context, Result};
use gridseal_api::time;
use gridseal_api::v1::usage_service_client::UsageServiceClient;
use gridseal_api::v1::{self, StreamUsageRequest, StreamUsageResponse, TimeRange};
use gridseal_formats::series::{Calendar, Period};
use gridseal_formats::{Fixed, names};
use gridseal_protocol::reading::Quantity;
use jiff::fmt::temporal::DateTimePrinter;
use serde_json::{Map, Value, json};
use tonic::Streaming;
use tonic::transport::Channel;

use crate::output::watt_hours;

/// The use of one quantity in one period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Amount {
    pub(crate) value: u64,
    pub(crate) estimated_value: u64,
    pub(crate) estimated_seconds: u64,
    pub(crate) missing_seconds: u64,
}

/// One period of a meter, or of a sum of meters.
#[derive(Clone, Debug, Default)]
pub(crate) struct Row {
    pub(crate) times: Range<u32>,
    /// Only for the quantities that have ever been reported.
    pub(crate) amounts: BTreeMap<Quantity, Amount>,
    /// For a sum: how many meters have data.
    pub(crate) meters: u32,
}

impl Row {
    pub(crate) fn amount(&self, quantity: Quantity) -> Amount {
        self.amounts.get(&quantity).copied().unwrap_or_default()
    }

    /// Adds the same period of other meters.
    pub(crate) fn add(&mut self, other: Self) {
        self.meters += other.meters;
        for (quantity, more) in other.amounts {
            let sum = self.amounts.entry(quantity).or_default();
            sum.value = sum.value.saturating_add(more.value);
            sum.estimated_value = sum.estimated_value.saturating_add(more.estimated_value);
            sum.estimated_seconds += more.estimated_seconds;
            sum.missing_seconds += more.missing_seconds;
        }
    }
}

/// The answer to a request for one meter or for a sum.
pub(crate) struct Rows {
    messages: Streaming<StreamUsageResponse>,
    waiting: VecDeque<Row>,
    /// For one meter, once [`Rows::next`] has been called: from the first to the last reading of
    /// each quantity, whatever the range.
    pub(crate) extents: BTreeMap<Quantity, Range<u32>>,
    /// For a sum, likewise: some of the meters whose use is partly missing.
    pub(crate) incomplete_meters: Vec<String>,
}

impl Rows {
    pub(crate) async fn open(
        provider: Channel,
        request: StreamUsageRequest,
    ) -> Result<Self, tonic::Status> {
        let mut client = UsageServiceClient::new(provider);
        Ok(Self {
            messages: client.stream_usage(request).await?.into_inner(),
            waiting: VecDeque::new(),
            extents: BTreeMap::new(),
            incomplete_meters: Vec::new(),
        })
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Row>> {
        while self.waiting.is_empty()
            && let Some(message) = self.messages.message().await?
        {
            self.unpack(&message)
                .context("the provider's figures are malformed, or from a later release")?;
        }
        Ok(self.waiting.pop_front())
    }

    fn unpack(&mut self, message: &StreamUsageResponse) -> Option<()> {
        let mut end = unix(message.start).unwrap_or(0);
        for (index, seconds) in message.seconds.iter().enumerate() {
            let start = end;
            end = start.checked_add(*seconds)?;
            let amount = |usage: &v1::Usage| {
                let amount = Amount {
                    value: *usage.values.get(index)?,
                    estimated_value: *usage.estimated_values.get(index)?,
                    estimated_seconds: *usage.estimated_seconds.get(index)?,
                    missing_seconds: *usage.missing_seconds.get(index)?,
                };
                Some((quantity(usage.quantity)?, amount))
            };
            self.waiting.push_back(Row {
                times: start..end,
                amounts: message.usage.iter().map(amount).collect::<Option<_>>()?,
                meters: message.meters.get(index).copied().unwrap_or(0),
            });
        }
        self.incomplete_meters
            .extend_from_slice(&message.incomplete_meters);
        for usage in &message.usage {
            if let Some((start, end)) = unix(usage.first_start).zip(unix(usage.last_end)) {
                self.extents.insert(quantity(usage.quantity)?, start..end);
            }
        }
        Some(())
    }
}

/// A request for the periods of `calendar`, with everything else still to be set.
pub(crate) fn request_by(calendar: &Calendar) -> Result<StreamUsageRequest> {
    let (period_count, period, zone) = calendar.parts();
    let period = match period {
        Period::Second => v1::Period::Second,
        Period::QuarterHour => v1::Period::QuarterHour,
        Period::HalfHour => v1::Period::HalfHour,
        Period::Hour => v1::Period::Hour,
        Period::Day => v1::Period::Day,
        Period::Week => v1::Period::Week,
        Period::Month => v1::Period::Month,
    };
    let time_zone = DateTimePrinter::new().time_zone_to_string(zone).ok();
    Ok(StreamUsageRequest {
        period: period.into(),
        period_count,
        time_zone: time_zone
            .context("this machine's time zone has no name; give one with --timezone")?,
        ..Default::default()
    })
}

pub(crate) fn range(times: &Range<u32>) -> Option<TimeRange> {
    Some(TimeRange {
        start: time::timestamp(times.start),
        end: time::timestamp(times.end),
    })
}

pub(crate) fn unix(time: Option<prost_types::Timestamp>) -> Option<u32> {
    time?.seconds.try_into().ok()
}

/// The quantity with this number in the API.
pub(crate) fn quantity(number: i32) -> Option<Quantity> {
    Quantity::from_code(u8::try_from(number).ok()?.checked_sub(1)?)
}

/// Thousandths of a unit, as a decimal number of that unit.
pub(crate) fn decimal(thousandths: u64) -> Value {
    json!(Fixed::<3>(thousandths.into()))
}

impl Amount {
    /// As fields such as `import_wh`, `import_estimated_wh` and `import_missing_seconds`.
    pub(crate) fn fields(&self, quantity: Quantity) -> Map<String, Value> {
        let whole = |value| Value::from(watt_hours(value));
        let (unit, show): (_, fn(u64) -> Value) = match quantity {
            Quantity::Import | Quantity::Export => ("wh", whole),
            Quantity::Gas | Quantity::Water => ("litres", decimal),
            Quantity::ReactiveImport | Quantity::ReactiveExport => ("varh", decimal),
        };
        let name = names::quantity(quantity);
        Map::from_iter([
            (format!("{name}_{unit}"), show(self.value)),
            (
                format!("{name}_estimated_{unit}"),
                show(self.estimated_value),
            ),
            (
                format!("{name}_missing_seconds"),
                self.missing_seconds.into(),
            ),
        ])
    }
}
