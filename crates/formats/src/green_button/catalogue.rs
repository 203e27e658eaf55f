//! The resources of a feed, and the Atom links that lead from a block of values to their meaning.

use std::collections::HashMap;

use gridseal_protocol::reading::{Channel, Kind, Quantity};

use crate::unit::Measure;
use crate::{CalorificValue, Error, Unit};

/// The memory for the links of usage points, meter readings and reading types.
const MAX_BYTES: usize = 4 * 1024 * 1024;

#[derive(Clone, Default)]
pub(super) struct Links {
    pub(super) own: String,
    pub(super) up: String,
    pub(super) related: Vec<String>,
}

impl Links {
    pub(super) fn footprint(&self) -> usize {
        self.related
            .iter()
            .chain([&self.own, &self.up])
            .map(|link| 2 * link.len() + 64)
            .sum()
    }

    /// The address of the resource that this one lies below, by its path.
    fn above(&self, collection: &str) -> Option<&str> {
        [&self.own, &self.up]
            .into_iter()
            .find_map(|link| Some(link.rsplit_once(collection)?.0))
    }
}

/// ESPI's codes for what a series measures.
#[derive(Clone, Copy, Default)]
pub(super) struct ReadingType {
    pub(super) accumulation: Option<i16>,
    pub(super) commodity: Option<i16>,
    pub(super) flow: Option<i16>,
    pub(super) multiplier: i16,
    pub(super) time_of_use: u8,
    pub(super) uom: Option<i16>,
    pub(super) interval: Option<u32>,
    pub(super) quality: Option<i16>,
}

#[derive(Clone, Copy)]
pub(super) enum Resource {
    /// With its kind of service.
    UsagePoint(Option<i16>),
    MeterReading,
    ReadingType(ReadingType),
}

/// What the links say about a block.
pub(super) struct Meaning {
    pub(super) meter: String,
    pub(super) reading_type: ReadingType,
    service: Option<i16>,
}

/// What the values of a series are.
#[derive(Clone, Copy)]
pub(super) struct Series {
    pub(super) channel: Channel,
    pub(super) unit: Unit,
    /// For net values, the quantity of those below zero.
    pub(super) below_zero: Option<Quantity>,
}

impl Meaning {
    fn unit(&self) -> Option<Unit> {
        Unit::from_symbol(match self.reading_type.uom? {
            42 | 166 | 167 => "m3",
            72 => "Wh",
            73 => "varh",
            119 => "ft3",
            128 => "USgal",
            134 => "L",
            169 => "therm",
            _ => return None,
        })
    }

    fn is_gas(&self) -> bool {
        self.reading_type.commodity == Some(7) || self.service == Some(1)
    }

    pub(super) fn is_gas_energy(&self) -> bool {
        self.unit().is_some_and(|unit| {
            unit.measure == Measure::Heat || unit.measure == Measure::Active && self.is_gas()
        })
    }

    /// `None` if no channel holds the series.
    pub(super) fn series(&self, heat: Option<CalorificValue>) -> Option<Series> {
        let reading_type = self.reading_type;
        let kind = match reading_type.accumulation {
            Some(1..=3) => Kind::Register,
            _ => Kind::Interval,
        };
        let (is_export, is_net) = match reading_type.flow {
            None | Some(0 | 1) => (false, false),
            Some(19) => (true, false),
            Some(4) if kind == Kind::Interval => (false, true),
            _ => return None,
        };
        let mut unit = self.unit()?;
        let quantity = match (
            unit.electrical(is_export),
            reading_type.commodity,
            self.service,
        ) {
            _ if self.is_gas_energy() => {
                unit = unit.as_gas_volume(heat?)?;
                Quantity::Gas
            }
            (None, ..) if self.is_gas() => Quantity::Gas,
            (None, Some(9), _) | (None, _, Some(2)) => Quantity::Water,
            (Some(quantity), None | Some(0..=2), None | Some(0)) => quantity,
            _ => return None,
        };
        Some(Series {
            channel: Channel {
                tariff: reading_type.time_of_use,
                ..Channel::total(quantity, kind)
            },
            unit,
            below_zero: unit.electrical(true).filter(|_| is_net),
        })
    }
}

/// Resources of one kind, found by their own address or by one that they point to.
struct Shelf<T> {
    items: Vec<(Links, T)>,
    by_address: HashMap<String, usize>,
}

impl<T> Default for Shelf<T> {
    fn default() -> Self {
        Self {
            items: Vec::new(),
            by_address: HashMap::new(),
        }
    }
}

impl<T> Shelf<T> {
    fn add<'a>(
        &mut self,
        links: &'a Links,
        addresses: impl IntoIterator<Item = &'a String>,
        item: T,
    ) {
        let index = self
            .by_address
            .get(&links.own)
            .copied()
            .filter(|index| self.items[*index].0.own == links.own);
        let index = index.unwrap_or(self.items.len());
        let addresses = addresses
            .into_iter()
            .chain([&links.own])
            .filter(|address| !address.is_empty());
        self.by_address
            .extend(addresses.map(|address| (address.clone(), index)));
        match self.items.get_mut(index) {
            Some(repeated) => *repeated = (links.clone(), item),
            None => self.items.push((links.clone(), item)),
        }
    }

    fn find<'a>(&self, addresses: impl IntoIterator<Item = &'a str>) -> Option<&(Links, T)> {
        addresses
            .into_iter()
            .find_map(|address| self.items.get(*self.by_address.get(address)?))
    }

    fn only(&self) -> Option<&(Links, T)> {
        self.items.first().filter(|_| self.items.len() == 1)
    }
}

#[derive(Default)]
pub(super) struct Catalogue {
    /// Each with its id and kind of service.
    points: Shelf<(String, Option<i16>)>,
    readings: Shelf<()>,
    types: Shelf<ReadingType>,
    /// The address of the usage point that has each short id.
    short_ids: HashMap<String, String>,
    size: usize,
}

impl Catalogue {
    pub(super) fn add(&mut self, links: &Links, resource: Resource) -> Result<(), Error> {
        self.size += links.footprint();
        if self.size > MAX_BYTES {
            return Err(Error::Limit(format!(
                "the feed's links take more than the limit of {} MiB",
                MAX_BYTES >> 20
            )));
        }
        match resource {
            Resource::UsagePoint(service) => {
                let short = links.own.rsplit('/').next().unwrap_or("");
                let owner = self
                    .short_ids
                    .entry(short.to_owned())
                    .or_insert_with(|| links.own.clone());
                let id = if *owner == links.own {
                    short
                } else {
                    &links.own
                };
                self.points
                    .add(links, &links.related, (id.to_owned(), service));
            }
            Resource::MeterReading => self.readings.add(links, &links.related, ()),
            Resource::ReadingType(reading_type) => self.types.add(links, [], reading_type),
        }
        Ok(())
    }

    /// Follows a block's links. As a `last_resort`, the only resource of a kind stands in for one
    /// that no link leads to.
    pub(super) fn meaning(&self, block: &Links, last_resort: bool) -> Option<Meaning> {
        let leads = block
            .above("/IntervalBlock")
            .into_iter()
            .chain([&*block.up, &block.own]);
        let reading = self.readings.find(leads).or_else(|| {
            let named = |address: &String| {
                self.readings
                    .find([&**address])
                    .filter(|(links, ())| links.own == *address)
            };
            block.related.iter().find_map(named)
        });
        let links = reading
            .or(self.readings.only().filter(|_| last_resort))
            .map_or(block, |(links, ())| links);
        let reading_type = self.types.find(links.related.iter().map(String::as_str));
        let (_, reading_type) = reading_type.or(self.types.only().filter(|_| last_resort))?;
        let above = links.above("/MeterReading");
        let point = self
            .points
            .find(above.into_iter().chain([&*links.up, &links.own]));
        let (meter, service) = match point.or(self.points.only().filter(|_| last_resort)) {
            Some((_, point)) => point.clone(),
            None if last_resort && self.points.items.is_empty() => {
                (above.unwrap_or("").to_owned(), None)
            }
            None => return None,
        };
        Some(Meaning {
            meter,
            reading_type: *reading_type,
            service,
        })
    }
}
