//! Checks what a call asks for: which meters, quantities and periods.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use gridseal_api::v1::{self, StreamUsageRequest, TimeRange};
use gridseal_api::{Error, Result, names, time};
use gridseal_formats::series::{Calendar, Period, Periods};
use gridseal_formats::{TimeZone, parse_zone};
use gridseal_protocol::reading::Quantity;

use super::placements::Stay;
use crate::Provider;

const MAX_NAMES: usize = 10_000;
const MAX_CUTS: usize = 200_000;

/// A range whose ends may be open.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub(super) start: Option<u32>,
    pub(super) end: Option<u32>,
}

impl Bounds {
    pub(crate) fn parse(range: Option<TimeRange>) -> Result<Self> {
        let (seconds, given) = (time::range(range)?, range.unwrap_or_default());
        let clamp = |time: u64| u32::try_from(time).unwrap_or(u32::MAX);
        Ok(Self {
            start: given.start.map(|_| clamp(seconds.start)),
            end: given.end.map(|_| clamp(seconds.end)),
        })
    }

    pub(crate) fn widest(self) -> Range<u32> {
        self.start.unwrap_or(0)..self.end.unwrap_or(u32::MAX)
    }
}

pub(super) fn calendar(period: i32, count: u32, zone: &str) -> Result<Option<Calendar>> {
    let zone = match zone {
        "" => TimeZone::UTC,
        name => parse_zone(name).map_err(Error::Invalid)?,
    };
    let period = match v1::Period::try_from(period) {
        Ok(v1::Period::Unspecified) => return Ok(None),
        Ok(v1::Period::Second) => Period::Second,
        Ok(v1::Period::QuarterHour) => Period::QuarterHour,
        Ok(v1::Period::HalfHour) => Period::HalfHour,
        Ok(v1::Period::Hour) => Period::Hour,
        Ok(v1::Period::Day) => Period::Day,
        Ok(v1::Period::Week) => Period::Week,
        Ok(v1::Period::Month) => Period::Month,
        Err(_) => return Err(Error::Invalid(format!("{period} is no `period`"))),
    };
    Ok(Some(Calendar::of_several(count, period, zone)))
}

/// A checked [`StreamUsageRequest`].
pub(crate) struct Query {
    pub(super) meters: Vec<Stay>,
    pub(super) quantities: Vec<Quantity>,
    pub(super) bounds: Bounds,
    calendar: Option<Calendar>,
    cuts: Arc<[u32]>,
}

impl Query {
    pub(crate) async fn parse(provider: &Provider, request: StreamUsageRequest) -> Result<Self> {
        if request.cuts.len() > MAX_CUTS || !request.cuts.is_sorted() {
            return Err(Error::Invalid(format!(
                "`cuts` must be ascending, and at most {MAX_CUTS}"
            )));
        }
        let all = (0..).map_while(Quantity::from_code);
        let code = |quantity: Quantity| quantity as i32 + 1;
        let wanted = &request.quantities;
        if let Some(unknown) = wanted.iter().find(|w| !all.clone().any(|q| code(q) == **w)) {
            return Err(Error::Invalid(format!("{unknown} is no quantity")));
        }
        let mut query = Self {
            meters: Vec::new(),
            quantities: (all.filter(|q| wanted.is_empty() || wanted.contains(&code(*q)))).collect(),
            bounds: Bounds::parse(request.range)?,
            calendar: calendar(request.period, request.period_count, &request.time_zone)?,
            cuts: request.cuts.as_slice().into(),
        };
        query.meters = select(provider, &request).await?;
        query
            .meters
            .retain(|stay| stay.meter != request.except_meter);
        Ok(query)
    }

    /// The periods, with open ends at the beginning and the end of time.
    pub(super) fn all_periods(&self) -> Periods {
        Periods {
            range: self.bounds.widest(),
            calendar: self.calendar.clone(),
            cuts: self.cuts.clone(),
        }
    }

    /// The periods, with open ends at the periods in which `data` begins and ends.
    pub(super) fn periods(&self, data: Option<Range<u32>>) -> Periods {
        let mut periods = self.all_periods();
        let data = data.map(|data| match &mut periods.calendar {
            Some(calendar) if !data.is_empty() => {
                calendar.at(data.start).start..calendar.at(data.end - 1).end
            }
            _ => data,
        });
        let start = self.bounds.start.or(data.as_ref().map(|data| data.start));
        let end = self.bounds.end.or(data.map(|data| data.end));
        periods.range = start
            .zip(end)
            .map_or(0..0, |(start, end)| start..end.max(start));
        periods
    }
}

async fn select(provider: &Provider, request: &StreamUsageRequest) -> Result<Vec<Stay>> {
    let StreamUsageRequest {
        meters,
        group,
        station,
        ..
    } = request;
    match (meters.len(), group.is_empty(), station.is_empty()) {
        (0, true, true) if request.summed => super::placements::stays_at(provider, "").await,
        (0, _, true) => {
            let own = provider.node.identity().name().to_owned();
            let members = provider.meters_where(|entry| {
                let is_selected = entry
                    .placement
                    .as_ref()
                    .is_some_and(|now| now.provider == own)
                    && (group.is_empty() || entry.groups.contains(group));
                is_selected.then(|| Stay::of(entry, &own))
            });
            members.await
        }
        (0, true, false) if request.summed => {
            let service = provider.directory.service(station);
            if !service.is_some_and(|service| service.role().is_station()) {
                return Err(no_station(station));
            }
            super::placements::stays_at(provider, station).await
        }
        (0, true, false) => Err(Error::Invalid("`station` needs `summed`".into())),
        (..=MAX_NAMES, true, true) => {
            let (mut seen, mut named) = (HashSet::new(), Vec::new());
            for name in meters.iter().filter(|name| seen.insert(*name)) {
                match provider.customer(name).await {
                    Err(Error::NotFound(_)) if request.allow_unknown => {}
                    Err(error) => return Err(error),
                    Ok(_) => {}
                }
                named.push(Stay::always(name.clone()));
            }
            Ok(named)
        }
        _ => Err(Error::Invalid(format!(
            "set only one of `meters`, `group` and `station`, and name at most {MAX_NAMES} meters"
        ))),
    }
}

pub(crate) fn no_station(name: &str) -> Error {
    Error::NotFound(format!(
        "there is no station {}; `gridseal service list` shows the names",
        names::quote(name)
    ))
}
