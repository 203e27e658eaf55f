//! Feeder totals for the grid operator, from which no subtraction gives a single home.
//!
//! Every answer is a sum of cells. A cell is one quantity of one hour of UTC, over the meters that have
//! one station as their own, so no two cells overlap. A cell is published only when a crowd is in it,
//! and is then stored, and changes only when another crowd has joined it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use gridseal_api::v1::feeder_service_server::FeederService;
use gridseal_api::v1::{FeederTotal, GetFeederTotalsRequest, GetFeederTotalsResponse};
use gridseal_api::{Error, Result, time};
use gridseal_formats::TimeZone;
use gridseal_formats::series::{Calendar, Figure, Period, Periods};
use gridseal_protocol::reading::Quantity;
use gridseal_runtime::Node;
use gridseal_runtime::server::Reply;
use gridseal_store::{Table, Txn, key};
use tonic::{Request, Response};

use super::meter::overlap;
use super::placements::{self, Stay};
use super::{Bounds, Meter, no_station};
use crate::Provider;

/// By station and the start of a day of UTC.
const PUBLISHED: Table<Day> = Table::new("feeder totals");

const HOUR: u32 = 3600;
const DAY: u32 = 24 * HOUR;
const MAX_RANGE: u32 = 31 * DAY;
/// A BAN gateway, a NAN gateway and an aggregator.
const MAX_HOPS: usize = 3;
/// An hour is published only so long after its end, when most meters have reported it.
const DELAY: u32 = HOUR;

#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Cell {
    #[prost(uint64, tag = "1")]
    value: u64,
    /// How many meters it is the sum of.
    #[prost(uint32, tag = "2")]
    meters: u32,
    /// How many of them hide the others. A zero does not, and neither does an even spread.
    #[prost(uint32, tag = "3")]
    crowd: u32,
}

impl Cell {
    /// A meter counts only with the whole hour, so that no part of it can be added later.
    fn add(&mut self, figure: Figure) {
        if figure.covered_seconds == u64::from(HOUR) {
            let is_measured = figure.estimated_seconds * 2 <= u64::from(HOUR);
            self.value = self.value.saturating_add(figure.value);
            self.meters += 1;
            self.crowd += u32::from(figure.value > 0 && is_measured);
        }
    }
}

/// Cells by the start of their hour.
type Cells = BTreeMap<u32, Cell>;

#[derive(Clone, PartialEq, prost::Message)]
struct Day {
    #[prost(btree_map = "uint32, message", tag = "1")]
    import: Cells,
    #[prost(btree_map = "uint32, message", tag = "2")]
    export: Cells,
}

#[tonic::async_trait]
impl FeederService for Provider {
    async fn get_feeder_totals(
        &self,
        request: Request<GetFeederTotalsRequest>,
    ) -> Reply<GetFeederTotalsResponse> {
        let GetFeederTotalsRequest { station, range } = request.into_inner();
        let (hours, services) = (hours_of(Bounds::parse(range)?)?, self.directory.services());
        if !services
            .get(&station)
            .is_some_and(|it| it.role().is_station())
        {
            return Err(no_station(&station).into());
        }
        let starts = || hours.clone().step_by(HOUR as usize);
        let mut totals = Vec::from_iter(starts().map(|start| FeederTotal {
            start: time::timestamp(start),
            ..Default::default()
        }));
        for (own, stays) in placements::stays_by_station(self).await? {
            // Standbys carry data, and no power.
            let way_up = std::iter::successors(services.get(&own), |it| services.get(&it.upstream));
            if !way_up.take(MAX_HOPS).any(|it| it.name == station) {
                continue;
            }
            let (fresh, least) = (self.cells(&stays, &hours).await?, self.min_feeder_meters);
            let days = hours.start - hours.start % DAY..hours.end;
            let publishing = move |txn: &mut Txn| publish(txn, &own, days, &fresh, least);
            let published = self.store().write(publishing).await?;
            for (start, total) in starts().zip(&mut totals) {
                let has_hour =
                    |times: &Range<u32>| times.start <= start && start + HOUR <= times.end;
                let placed = stays.iter().filter(|stay| stay.times.iter().any(has_hour));
                total.meters += placed.count() as u32;
                for (cells, sum) in published
                    .iter()
                    .zip([&mut total.imported, &mut total.exported])
                {
                    let (cell, sum) = (cells.get(&start).copied(), sum.get_or_insert_default());
                    let cell = cell.unwrap_or_default();
                    sum.milliwatt_hours = sum.milliwatt_hours.saturating_add(cell.value);
                    sum.meters += cell.meters;
                }
            }
        }
        Ok(Response::new(GetFeederTotalsResponse { totals }))
    }
}

/// The whole hours that begin within `bounds` and are due.
fn hours_of(bounds: Bounds) -> Result<Range<u32>> {
    let ends = bounds.start.zip(bounds.end);
    let Some((start, end)) = ends.filter(|(start, end)| end - start <= MAX_RANGE) else {
        return Err(Error::Invalid(
            "`range` needs both ends, at most 31 days apart".into(),
        ));
    };
    let due = (time::now() as u32).saturating_sub(DELAY) / HOUR * HOUR;
    let [start, end] = [start, end].map(|time| time.min(due).next_multiple_of(HOUR));
    Ok(start..end)
}

impl Provider {
    /// One station's import and export, from the readings as they are now.
    async fn cells(&self, stays: &[Stay], hours: &Range<u32>) -> Result<[Cells; 2]> {
        let mut cells = [Cells::new(), Cells::new()];
        let calendar = Calendar::new(Period::Hour, TimeZone::UTC);
        let mut periods = Periods::new(hours.clone(), Some(calendar));
        for stay in stays {
            let meter = Meter::open(self, &stay.meter).await?;
            for (quantity, cells) in [Quantity::Import, Quantity::Export]
                .into_iter()
                .zip(&mut cells)
            {
                // An hour can come in parts.
                let mut own = BTreeMap::<u32, Figure>::new();
                for times in &stay.times {
                    let add = |hour: &Range<u32>, figure| {
                        *own.entry(hour.start).or_default() += figure;
                        Ok(())
                    };
                    meter
                        .share_out(quantity, overlap(times, hours), &mut periods, add)
                        .await?;
                }
                for (start, figure) in own {
                    cells.entry(start).or_default().add(figure);
                }
            }
        }
        Ok(cells)
    }
}

/// Stores the cells that have gained a crowd of `least` meters, and returns all that are published
/// on `days`. Were a cell to follow each late reading, the change would be that reading.
fn publish(
    txn: &mut Txn,
    station: &str,
    days: Range<u32>,
    fresh: &[Cells; 2],
    least: u32,
) -> Result<[Cells; 2]> {
    let mut published = [Cells::new(), Cells::new()];
    for start in days.step_by(DAY as usize) {
        let key = key(station, start.to_be_bytes());
        let before = txn.get(&PUBLISHED, &key)?.unwrap_or_default();
        let mut day = before.clone();
        for (cells, fresh) in [&mut day.import, &mut day.export].into_iter().zip(fresh) {
            for (hour, cell) in fresh.range(start..start + DAY) {
                if cell
                    .crowd
                    .saturating_sub(cells.get(hour).map_or(0, |it| it.crowd))
                    >= least
                {
                    cells.insert(*hour, *cell);
                }
            }
        }
        if day != before {
            txn.put(&PUBLISHED, key, &day);
        }
        published[0].extend(day.import);
        published[1].extend(day.export);
    }
    Ok(published)
}

pub(crate) fn enforce_retention(node: &Node, retention: Duration) {
    node.sweep(
        crate::sweep_interval(retention),
        PUBLISHED,
        move |txn, key, day| {
            // A day later than its readings, lest it be published anew from what is left of them.
            let last = day.import.keys().chain(day.export.keys()).max();
            if last.is_none_or(|hour| u64::from(hour + DAY) < crate::cutoff(retention)) {
                txn.delete(&PUBLISHED, key);
            }
            Ok(())
        },
    );
}

#[cfg(test)]
mod tests {
    use gridseal_store::Store;

    use super::*;

    fn measured(value: u64) -> Figure {
        Figure {
            value,
            covered_seconds: HOUR.into(),
            ..Default::default()
        }
    }

    #[tokio::test]
    async fn a_total_appears_and_changes_only_by_a_crowd() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), crate::STORE, 1 << 20).unwrap();
        let test = store.write(|txn| -> Result<()> {
            let mut cell = Cell::default();
            let mut after = |figure| {
                cell.add(figure);
                let fresh = [Cells::from([(HOUR, cell)]), Cells::new()];
                let [import, _] = publish(txn, "gateway", 0..DAY, &fresh, 2).unwrap();
                import.get(&HOUR).map(|cell| (cell.value, cell.meters))
            };
            let (spread, half) = (
                Figure {
                    estimated_seconds: HOUR.into(),
                    ..measured(20)
                },
                Figure {
                    covered_seconds: 1800,
                    ..measured(300)
                },
            );
            for hides_nobody in [measured(1), measured(0), spread, half] {
                assert_eq!(after(hides_nobody), None);
            }
            assert_eq!(after(measured(4000)), Some((4021, 4)));
            assert_eq!(after(measured(50_000)), Some((4021, 4)));
            assert_eq!(after(measured(600_000)), Some((654_021, 6)));
            Ok(())
        });
        test.await.unwrap();
    }
}
