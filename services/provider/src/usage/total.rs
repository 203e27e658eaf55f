//! The use of many meters, added up.

use std::collections::BTreeMap;
use std::ops::Range;

use gridseal_api::v1::{self, StreamUsageResponse};
use gridseal_api::{Error, Result, time};
use gridseal_formats::series::Figure;
use gridseal_protocol::reading::Quantity;
use gridseal_runtime::Outlet;

use super::Meter;
use super::expected::{self, Expected};
use super::meter::{hull, overlap};
use super::request::Query;
use super::series::{PERIODS_PER_MESSAGE, columns, message_for};
use crate::Provider;

pub(super) const MAX_WITH_DATA: usize = 250_000;
const MAX_PERIODS: usize = 2_000_000;
const MAX_NAMED: usize = 100;
const QUANTITIES: usize = Quantity::ReactiveExport as usize + 1;

#[derive(Default)]
struct Row {
    /// By quantity.
    figures: [Figure; QUANTITIES],
    meters: u32,
    /// The ordinal of the last meter that added to it.
    last_meter: usize,
}

#[derive(Default)]
pub(crate) struct Total {
    /// The periods that have data, by the time at which they start when no open end is closed.
    rows: BTreeMap<u32, Row>,
    /// For each quantity, the times for which some meter should have data.
    expected: BTreeMap<Quantity, Vec<Range<u32>>>,
    /// For each meter, its own such times, and for how many seconds it has data.
    coverage: Vec<(Vec<Range<u32>>, u64)>,
    /// From the first to the last moment with data.
    data: Option<Range<u32>>,
}

impl Total {
    pub(crate) async fn of(provider: &Provider, query: &Query, max_rows: usize) -> Result<Self> {
        let (mut total, mut periods) = (Self::default(), query.all_periods());
        for (ordinal, stay) in (1..).zip(&query.meters) {
            let meter = Meter::open(provider, &stay.meter).await?;
            let (mut own_times, mut covered) = (Vec::new(), 0);
            for quantity in &query.quantities {
                let reported = meter.reported.get(quantity);
                let Some(service) = expected::in_service(provider, stay, &meter, *quantity).await?
                else {
                    continue;
                };
                for times in &stay.times {
                    let expected = Some(overlap(times, &service)).filter(|times| !times.is_empty());
                    own_times.extend(expected.clone());
                    total
                        .expected
                        .entry(*quantity)
                        .or_default()
                        .extend(expected);
                    let times = overlap(times, &periods.range);
                    let data = reported.map(|reported| overlap(&times, &reported.extent));
                    let data = data.filter(|data| !data.is_empty());
                    total.data = total.data.take().into_iter().chain(data).reduce(hull);
                    let add = |period: &Range<u32>, figure: Figure| {
                        covered += figure.covered_seconds;
                        total.add(ordinal, *quantity, period.start, figure);
                        match total.rows.len() > max_rows {
                            true => Err(too_many(max_rows)),
                            false => Ok(()),
                        }
                    };
                    meter.share_out(*quantity, times, &mut periods, add).await?;
                }
            }
            total.coverage.push((own_times, covered));
        }
        Ok(total)
    }

    fn add(&mut self, meter: usize, quantity: Quantity, start: u32, figure: Figure) {
        if figure != Figure::default() {
            let row = self.rows.entry(start).or_default();
            row.meters += u32::from(std::mem::replace(&mut row.last_meter, meter) != meter);
            row.figures[quantity as usize] += figure;
        }
    }

    /// The periods that have data, each by the start of its whole `interval`.
    pub(crate) fn energy(&self, interval: u32) -> Vec<v1::Total> {
        let total = |(start, row): (&u32, &Row)| v1::Total {
            start: time::timestamp(start - start % interval),
            import_milliwatt_hours: row.figures[Quantity::Import as usize].value,
            export_milliwatt_hours: row.figures[Quantity::Export as usize].value,
            meters: row.meters,
        };
        self.rows.iter().map(total).collect()
    }

    /// The first meters of which some use in `range` is missing.
    fn incomplete(&self, query: &Query, range: &Range<u32>) -> Vec<String> {
        let meters = query.meters.iter().zip(&self.coverage);
        let lacking = meters
            .filter(|(_, (times, covered))| Expected::new(times).seconds_in(range) > *covered);
        lacking
            .map(|(stay, _)| stay.meter.clone())
            .take(MAX_NAMED)
            .collect()
    }

    pub(super) async fn stream(
        &self,
        query: &Query,
        outlet: &Outlet<StreamUsageResponse>,
    ) -> Result<()> {
        let (mut periods, mut unbounded) = (query.periods(self.data.clone()), query.all_periods());
        let (mut start, empty) = (periods.range.start, Row::default());
        if periods.starting_at(start).nth(MAX_PERIODS).is_some() {
            return Err(too_many(MAX_PERIODS));
        }
        let expected: Vec<_> = (self.expected.iter())
            .map(|(quantity, times)| (*quantity, Expected::new(times)))
            .collect();
        let mut incomplete = self.incomplete(query, &periods.range);
        while start < periods.range.end {
            let next: Vec<_> = periods
                .starting_at(start)
                .take(PERIODS_PER_MESSAGE)
                .collect();
            let row = |period: &Range<u32>| self.rows.get(&unbounded.at(period.start).start);
            let rows: Vec<_> = next
                .iter()
                .map(row)
                .map(|row| row.unwrap_or(&empty))
                .collect();
            let usage = expected.iter().map(|(quantity, expected)| {
                let figures = rows.iter().map(|row| row.figures[*quantity as usize]);
                let expected = next.iter().map(|period| expected.seconds_in(period));
                columns(*quantity, &figures.collect::<Vec<_>>(), expected)
            });
            let message = StreamUsageResponse {
                usage: usage.collect(),
                meters: rows.iter().map(|row| row.meters).collect(),
                incomplete_meters: std::mem::take(&mut incomplete),
                ..message_for(&next)
            };
            outlet.send(message).await?;
            start = next.last().map_or(u32::MAX, |last| last.end);
        }
        Ok(())
    }
}

fn too_many(limit: usize) -> Error {
    Error::Invalid(format!(
        "that is more than {limit} totals; ask for a shorter range or a longer interval"
    ))
}
