//! The use of many meters, added up by period, and the loss on a feeder.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use gridseal_api::v1::{ListMetersRequest, StreamUsageRequest};
use gridseal_formats::names;
use gridseal_formats::series::{self, Calendar};
use gridseal_protocol::reading::Quantity;
use jiff::tz::TimeZone;
use serde_json::{Map, Value};
use tonic::transport::Channel;

use crate::arguments::Period;
use crate::output::{self, Output, watt_hours};
use crate::usage::{self, Row, Rows};
use crate::{Connection, customers, pages};

pub(crate) const ENERGY: [Quantity; 2] = [Quantity::Import, Quantity::Export];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("meters").required(true))]
pub(crate) struct Options {
    /// The meters at or below this gateway or aggregator, each for the time that it was there
    #[arg(group = "meters")]
    station: Option<String>,
    /// The meters in this group
    #[arg(long, group = "meters", value_name = "NAME")]
    group: Option<String>,
    /// This meter alone
    #[arg(long, group = "meters", value_name = "NAME", conflicts_with = "head")]
    meter: Option<String>,
    /// Every meter
    #[arg(long, group = "meters")]
    all: bool,
    /// The length of each total by the clock and calendar of --timezone, such as 15m, 1h, 1d, 1week or 1month
    #[arg(long, default_value = "1h", value_parser = interval, value_name = "DURATION")]
    interval: (u32, series::Period),
    /// Show this too: gas, water, reactive_import or reactive_export
    #[arg(long, value_parser = quantity, value_name = "NAME")]
    quantity: Vec<Quantity>,
    /// The meter that measures the whole feeder. Shows what it counted and the others did not
    #[arg(long, value_name = "NAME")]
    head: Option<String>,
    /// Only this provider's meters [default: every provider's]
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    #[command(flatten)]
    period: Period,
}

fn interval(text: &str) -> Result<(u32, series::Period)> {
    // The lengths that the parser gives a year, a month, a week and a day.
    const UNITS: [(&[&str], u64, u32, series::Period); 4] = [
        (&["y"], 31_557_600, 12, series::Period::Month),
        (&["M", "mo"], 2_630_016, 1, series::Period::Month),
        (&["w"], 604_800, 1, series::Period::Week),
        (&[""], 86_400, 1, series::Period::Day),
    ];
    let seconds = humantime::parse_duration(text)?.as_secs();
    ensure!(
        (1..=u32::MAX.into()).contains(&seconds),
        "it must be between a second and 136 years"
    );
    for (names, length, count, period) in UNITS {
        if names.iter().any(|name| text.contains(name)) && seconds.is_multiple_of(length) {
            return Ok(((seconds / length) as u32 * count, period));
        }
    }
    Ok((seconds as u32, series::Period::Second))
}

fn quantity(text: &str) -> Result<Quantity> {
    let mut all = (0..).map_while(Quantity::from_code);
    all.find(|quantity| names::quantity(*quantity) == text.replace('-', "_"))
        .context("give gas, water, reactive_import or reactive_export")
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let zone = &options.period.timezone;
    let calendar = Calendar::of_several(options.interval.0, options.interval.1, zone.clone());
    let quantities: Vec<_> = ENERGY.into_iter().chain(options.quantity.clone()).collect();
    let request = StreamUsageRequest {
        meters: options.meter.iter().cloned().collect(),
        group: options.group.clone().unwrap_or_default(),
        station: options.station.clone().unwrap_or_default(),
        range: options.period.range()?,
        quantities: quantities.iter().map(|q| *q as i32 + 1).collect(),
        summed: true,
        except_meter: options.head.clone().unwrap_or_default(),
        ..usage::request_by(&calendar)?
    };
    let names = [&options.station, &options.group, &options.head];
    ensure!(
        !names.contains(&&Some(String::new())),
        "a name cannot be empty"
    );

    let providers = providers(&options, connection).await?;
    let mut totals = Totals::open(connection, providers, request, calendar).await?;
    let mut list = output.list("totals");
    while let Some((homes, head)) = totals.next().await? {
        if homes.meters > 0 || head.as_ref().is_some_and(|head| head.meters > 0) {
            let mut row = fields(&homes, &quantities, zone, output);
            row.extend(
                head.iter()
                    .flat_map(|head| Balance::of(head, &homes).fields()),
            );
            list.push(&row.into())?;
        }
    }
    list.finish()?;
    let incomplete: Vec<_> = (totals.incomplete_meters().into_iter())
        .map(gridseal_api::names::quote)
        .collect();
    if !incomplete.is_empty() {
        eprintln!(
            "some use is missing for {}; `gridseal readings completeness` has the whole list",
            incomplete.join(", ")
        );
    }
    Ok(())
}

async fn providers(options: &Options, connection: &Connection) -> Result<Vec<Channel>> {
    let only = options.provider.as_deref();
    if let Some(meter) = &options.meter {
        if only.is_none() {
            customers::mention_former_provider_of(meter, &options.period, connection).await?;
        }
        return Ok(vec![connection.provider_of(meter, only).await?]);
    }
    if let Some(group) = options.group.clone() {
        let request = ListMetersRequest {
            group,
            ..Default::default()
        };
        let (mut members, mut count) = (
            pages::meters(connection.registry_channel().await?, request),
            0,
        );
        while let Some(member) = members.try_next().await? {
            count += 1;
            customers::mention_former_provider(&member, &options.period)?;
        }
        ensure!(
            count > 0,
            "no meter matches; `gridseal meter list` shows the meters and their groups"
        );
    }
    connection.provider_channels(only).await
}

/// The sums of all providers, and beside them the use of the head meter, if there is one.
pub(crate) struct Totals {
    homes: Vec<Rows>,
    head: Option<Rows>,
}

impl Totals {
    /// The head is the request's `except_meter`. `calendar` has the request's periods.
    pub(crate) async fn open(
        connection: &Connection,
        providers: Vec<Channel>,
        request: StreamUsageRequest,
        mut calendar: Calendar,
    ) -> Result<Self> {
        let mut sources: Vec<_> = (providers.into_iter())
            .map(|provider| (provider, request.clone()))
            .collect();
        let has_head = !request.except_meter.is_empty();
        if has_head {
            let provider = connection.provider_of(&request.except_meter, None).await?;
            let request = StreamUsageRequest {
                meters: vec![request.except_meter.clone()],
                group: String::new(),
                station: String::new(),
                except_meter: String::new(),
                ..request
            };
            sources.push((provider, request));
        }
        if sources.len() > 1
            && (sources[0].1.range).is_none_or(|r| r.start.is_none() || r.end.is_none())
        {
            close_range(&mut sources, &mut calendar).await?;
        }
        let mut homes = Vec::new();
        for (provider, request) in sources {
            homes.push(Rows::open(provider, request).await?);
        }
        let head = homes.pop_if(|_| has_head);
        Ok(Self { homes, head })
    }

    /// The next period of the homes, and of the head.
    pub(crate) async fn next(&mut self) -> Result<Option<(Row, Option<Row>)>> {
        let Some(homes) = next_sum(&mut self.homes).await? else {
            return Ok(None);
        };
        let head = match &mut self.head {
            Some(head) => Some(head.next().await?.unwrap_or_default()),
            None => None,
        };
        Ok(Some((homes, head)))
    }

    /// Some of the meters whose use is partly missing.
    pub(crate) fn incomplete_meters(&self) -> Vec<&str> {
        (self.homes.iter().chain(&self.head))
            .flat_map(|rows| &rows.incomplete_meters)
            .map(String::as_str)
            .collect()
    }
}

/// Closes open ends where the data of all `sources` ends, so that they give the same periods.
async fn close_range(
    sources: &mut [(Channel, StreamUsageRequest)],
    calendar: &mut Calendar,
) -> Result<()> {
    let mut data = None::<Range<u32>>;
    for (provider, request) in &*sources {
        let undivided = StreamUsageRequest {
            period: 0,
            ..request.clone()
        };
        if let Some(Row { times, .. }) = Rows::open(provider.clone(), undivided)
            .await?
            .next()
            .await?
        {
            let known = data.unwrap_or(times.clone());
            data = Some(known.start.min(times.start)..known.end.max(times.end));
        }
    }
    let whole = data.map(|data| calendar.at(data.start).start..calendar.at(data.end - 1).end);
    let Some(whole) = whole.and_then(|whole| usage::range(&whole)) else {
        return Ok(());
    };
    for (_, request) in sources {
        let range = request.range.get_or_insert_default();
        (range.start, range.end) = (range.start.or(whole.start), range.end.or(whole.end));
    }
    Ok(())
}

async fn next_sum(providers: &mut [Rows]) -> Result<Option<Row>> {
    let mut sum = None::<Row>;
    for provider in providers {
        match (&mut sum, provider.next().await?) {
            (Some(sum), Some(row)) => {
                ensure!(
                    sum.times == row.times,
                    "the providers disagree about the time zone; update their zone files"
                );
                sum.add(row);
            }
            (None, row) => sum = row,
            (Some(_), None) => {}
        }
    }
    Ok(sum)
}

fn fields(
    row: &Row,
    quantities: &[Quantity],
    zone: &TimeZone,
    output: Output,
) -> Map<String, Value> {
    let [import, export] = ENERGY.map(|quantity| row.amount(quantity).value);
    let mut fields = Map::from_iter([
        ("start".into(), output::local_time(row.times.start, zone)),
        ("import_wh".into(), watt_hours(import).into()),
        ("export_wh".into(), watt_hours(export).into()),
        ("meters".into(), row.meters.into()),
    ]);
    // A table leaves out what would only make it wide.
    if output.json {
        fields.insert("end".into(), output::local_time(row.times.end, zone));
        fields.insert("import_milliwatt_hours".into(), import.into());
        fields.insert("export_milliwatt_hours".into(), export.into());
    }
    for quantity in quantities {
        fields.extend(row.amount(*quantity).fields(*quantity));
    }
    fields
}

/// A feeder's head meter against its homes, in milliwatt-hours of import less export.
#[derive(Clone, Copy)]
pub(crate) struct Balance {
    pub(crate) head: Option<i128>,
    /// What the head meter counted and the homes did not.
    pub(crate) unaccounted: Option<i128>,
    /// That is loss only if none of their use is missing.
    pub(crate) loss: Option<i128>,
}

impl Balance {
    pub(crate) fn of(head: &Row, homes: &Row) -> Self {
        let is_whole = |row: &Row| ENERGY.iter().all(|q| row.amount(*q).missing_seconds == 0);
        let net = |row: &Row| {
            let [import, export] = ENERGY.map(|quantity| i128::from(row.amount(quantity).value));
            import - export
        };
        let head = is_whole(head).then(|| net(head));
        let unaccounted = head.map(|head| head - net(homes));
        Self {
            head,
            unaccounted,
            loss: unaccounted.filter(|_| is_whole(homes)),
        }
    }

    fn fields(self) -> [(String, Value); 3] {
        [
            ("head_wh", self.head),
            ("unaccounted_wh", self.unaccounted),
            ("loss_wh", self.loss),
        ]
        .map(|(name, energy)| (name.into(), energy.map(output::net_watt_hours).into()))
    }
}

#[cfg(test)]
mod tests {
    use series::Period::{Day, Month, Second, Week};

    use super::*;

    #[test]
    fn long_intervals_go_by_the_calendar() {
        for (text, expected) in [
            ("15m", (900, Second)),
            ("36h", (129_600, Second)),
            ("24h", (1, Day)),
            ("7days", (7, Day)),
            ("2w", (2, Week)),
            ("1month", (1, Month)),
            ("3M", (3, Month)),
            ("1year", (12, Month)),
        ] {
            assert_eq!(interval(text).unwrap(), expected, "{text}");
        }
        assert!(interval("0s").is_err());
    }
}
