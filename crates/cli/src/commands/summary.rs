//! One meter's readings and use in a range, in a few numbers.

use anyhow::Result;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{GetSummaryRequest, StreamUsageRequest, TimeRange};
use gridseal_protocol::reading::Quantity;
use serde_json::{Map, Value, json};
use tonic::Code;
use tonic::transport::Channel;

use crate::output::{self, Output, watt_hours};
use crate::usage::{Row, Rows};

pub(super) async fn run(
    meter: String,
    range: Option<TimeRange>,
    provider: Channel,
    output: Output,
) -> Result<()> {
    let request = GetSummaryRequest {
        meter: meter.clone(),
        range,
    };
    let mut client = ReadingServiceClient::new(provider.clone());
    let summary = client.get_summary(request).await?.into_inner();
    let used = whole_range(&meter, range, provider).await?;
    // Readings may have arrived between the two calls, and all use should be of one moment.
    let energy = |quantity, summed| {
        used.amounts
            .get(&quantity)
            .map_or(summed, |used| used.value)
    };
    let import = energy(Quantity::Import, summary.import_milliwatt_hours);
    let export = energy(Quantity::Export, summary.export_milliwatt_hours);
    let mut record: Map<String, Value> = serde_json::from_value(json!({
        "meter": meter,
        "readings": summary.readings,
        "import_wh": watt_hours(import),
        "export_wh": watt_hours(export),
        "import_milliwatt_hours": import,
        "export_milliwatt_hours": export,
        "first_start_utc": output::time(summary.first_start),
        "last_end_utc": output::time(summary.last_end),
        "corrections": summary.corrections,
        "last_heard": output::time(summary.last_heard),
    }))?;
    for (quantity, amount) in &used.amounts {
        record.extend(amount.fields(*quantity));
    }
    output.record(&record.into())
}

/// At an open end, a quantity is not missing before its own first reading or after its last.
async fn whole_range(meter: &str, range: Option<TimeRange>, provider: Channel) -> Result<Row> {
    let request = StreamUsageRequest {
        meters: vec![meter.to_owned()],
        range,
        ..Default::default()
    };
    let mut rows = match Rows::open(provider, request).await {
        // A provider that is yet to be upgraded has only the summary.
        Err(status) if matches!(status.code(), Code::Unimplemented | Code::PermissionDenied) => {
            return Ok(Row::default());
        }
        rows => rows?,
    };
    let (mut row, range) = (
        rows.next().await?.unwrap_or_default(),
        range.unwrap_or_default(),
    );
    for (quantity, amount) in &mut row.amounts {
        let extent = rows.extents.get(quantity).unwrap_or(&row.times);
        let before = range
            .start
            .map_or(extent.start.saturating_sub(row.times.start), |_| 0);
        let after = range
            .end
            .map_or(row.times.end.saturating_sub(extent.end), |_| 0);
        amount.missing_seconds = amount
            .missing_seconds
            .saturating_sub(u64::from(before) + u64::from(after));
    }
    Ok(row)
}
