//! Green Button: NAESB ESPI resources in an Atom feed.

mod catalogue;
mod ranking;
mod value;

use std::collections::VecDeque;
use std::io::Read;

use gridseal_protocol::reading::Quality;

use self::catalogue::{Catalogue, Links, Meaning, ReadingType, Resource};
use self::ranking::Ranking;
use self::value::{Value, emit, quality};
use crate::decimal::Decimal;
use crate::error::quoted;
use crate::reader::Progress;
use crate::sink::Sink;
use crate::xml::{Node, Xml};
use crate::{CalorificValue, Error, ReadOptions};

/// How many values may come before the entries that say what they mean.
const MAX_WAITING: usize = 110_000;
const MAX_WAITING_SERIES: usize = 256;
/// The memory for the links of one entry.
const MAX_ENTRY_LINKS: usize = 256 * 1024;
/// Values are passed on in batches of this size.
const BATCH: usize = 256;

/// Values, and the links of the entry that they came in.
struct Block {
    links: Links,
    values: VecDeque<Value>,
}

#[derive(Default)]
struct Entry {
    links: Links,
    resources: Vec<Resource>,
    reading_type: ReadingType,
    service: Option<i16>,
    values: VecDeque<Value>,
}

pub(crate) struct GreenButton<R> {
    xml: Xml<R>,
    catalogue: Catalogue,
    entry: Entry,
    value: Value,
    /// What is wrong with the IntervalReading being read.
    flaw: Option<String>,
    waiting: Vec<Block>,
    ready: VecDeque<(Meaning, VecDeque<Value>)>,
    ranking: Ranking,
    heat: Option<CalorificValue>,
    is_espi: bool,
    is_at_end: bool,
}

impl<R: Read> GreenButton<R> {
    pub(crate) fn new(input: R, options: &ReadOptions) -> Self {
        Self {
            xml: Xml::new(input),
            catalogue: Catalogue::default(),
            entry: Entry::default(),
            value: Value::default(),
            flaw: None,
            waiting: Vec::new(),
            ready: VecDeque::new(),
            ranking: Ranking::default(),
            heat: options.gas_kwh_per_m3,
            is_espi: false,
            is_at_end: false,
        }
    }

    pub(crate) fn step(&mut self, sink: &mut Sink) -> Result<Progress, Error> {
        let is_last = self.is_at_end && self.ready.is_empty();
        if self.ranking.release(BATCH, is_last, sink) {
            return Ok(Progress::More);
        }
        if let Some((meaning, values)) = self.ready.front_mut() {
            let batch = values.drain(..values.len().min(BATCH));
            emit(meaning, self.heat, batch, &mut self.ranking, sink)?;
            if values.is_empty() {
                self.ready.pop_front();
            }
            return Ok(Progress::More);
        }
        if self.is_at_end {
            return Ok(Progress::Done);
        }
        match self.xml.next_node()? {
            Some(Node::Open) if self.xml.place().1 == "IntervalReading" => {
                let line = self.xml.line().try_into().unwrap_or(u32::MAX);
                (self.value, self.flaw) = (
                    Value {
                        line,
                        ..Value::default()
                    },
                    None,
                );
            }
            Some(Node::Open) if self.xml.place() == ("entry", "link") => self.link()?,
            Some(Node::Close(text)) => self.close(text.trim(), sink)?,
            Some(_) => {}
            None => self.finish()?,
        }
        Ok(Progress::More)
    }

    fn link(&mut self) -> Result<(), Error> {
        let address = |name| {
            Some(
                self.xml
                    .attribute(name)?
                    .trim()
                    .trim_end_matches('/')
                    .to_owned(),
            )
        };
        let Some((relation, target)) = address("rel").zip(address("href")) else {
            return Ok(());
        };
        let links = &mut self.entry.links;
        match &*relation {
            "self" => links.own = target,
            "up" => links.up = target,
            "related" => links.related.push(target),
            _ => {}
        }
        if links.footprint() > MAX_ENTRY_LINKS {
            let (line, limit) = (self.xml.line(), MAX_ENTRY_LINKS / 1024);
            return Err(Error::Limit(format!(
                "line {line}: an entry's links take more than the limit of {limit} KiB"
            )));
        }
        Ok(())
    }

    fn close(&mut self, text: &str, sink: &mut Sink) -> Result<(), Error> {
        let (entry, value) = (&mut self.entry, &mut self.value);
        let mut require = |is_valid: bool, what: &str| {
            if !is_valid {
                self.flaw = Some(format!("{} is not {what}", quoted(text)));
            }
        };
        let mut resource = None;
        match self.xml.place() {
            ("timePeriod", "start") => {
                value.start = whole_number(text);
                require(value.start.is_some(), "a time in Unix seconds");
            }
            ("timePeriod", "duration") => {
                value.seconds = whole_number(text);
                require(value.seconds.is_some(), "a number of seconds");
            }
            ("IntervalReading", "value") if !text.is_empty() => {
                value.number = Decimal::parse(text);
                require(value.number.is_some(), "a number");
            }
            ("ReadingQuality", "quality") if quality(value.quality) == Quality::Actual => {
                value.quality = text.parse().ok()
            }
            ("ServiceCategory", "kind") => entry.service = text.parse().ok(),
            ("ReadingType", field) => {
                set_field(&mut entry.reading_type, field, text, self.xml.line())?
            }
            (_, "UsagePoint") => resource = Some(Resource::UsagePoint(entry.service)),
            (_, "MeterReading") => resource = Some(Resource::MeterReading),
            (_, "ReadingType") => {
                resource = Some(Resource::ReadingType(std::mem::take(
                    &mut entry.reading_type,
                )))
            }
            (_, "IntervalReading") => return self.close_value(sink),
            (_, "entry") => return self.close_entry(),
            _ => {}
        }
        if let Some(resource) = resource {
            self.is_espi = true;
            if entry.resources.len() == 3 {
                let line = self.xml.line();
                return Err(Error::Unreadable(format!(
                    "line {line}: an entry holds more resources than its links can tell apart"
                )));
            }
            entry.resources.push(resource);
        }
        Ok(())
    }

    fn close_value(&mut self, sink: &mut Sink) -> Result<(), Error> {
        self.is_espi = true;
        match self.flaw.take() {
            Some(flaw) => sink.bad_row(self.value.line.into(), flaw),
            None => self.entry.values.push_back(self.value),
        }
        // One entry can hold years, so its values go on before it ends if its links came first.
        if self.entry.values.len().is_multiple_of(BATCH) {
            let is_full = self.waiting_values() > MAX_WAITING;
            match self.catalogue.meaning(&self.entry.links, is_full) {
                Some(meaning) => self
                    .ready
                    .push_back((meaning, std::mem::take(&mut self.entry.values))),
                None => self.enforce_limits()?,
            }
        }
        Ok(())
    }

    fn close_entry(&mut self) -> Result<(), Error> {
        let Entry {
            links,
            resources,
            mut values,
            ..
        } = std::mem::take(&mut self.entry);
        for resource in &resources {
            self.catalogue.add(&links, *resource)?;
        }
        if !resources.is_empty() {
            self.release(false);
        }
        if values.is_empty() {
            return Ok(());
        }
        let is_sibling = |block: &&mut Block| {
            let collection =
                |links: &Links| links.own.rsplit_once('/').map(|(path, _)| path.to_owned());
            block.links.up == links.up
                && block.links.related == links.related
                && collection(&block.links) == collection(&links)
        };
        if let Some(meaning) = self.catalogue.meaning(&links, false) {
            self.ready.push_back((meaning, values));
        } else if let Some(block) = self.waiting.iter_mut().find(is_sibling) {
            block.values.append(&mut values);
        } else {
            self.waiting.push(Block { links, values });
        }
        self.enforce_limits()
    }

    fn waiting_values(&self) -> usize {
        self.entry.values.len()
            + self
                .waiting
                .iter()
                .map(|block| block.values.len())
                .sum::<usize>()
    }

    fn enforce_limits(&mut self) -> Result<(), Error> {
        let is_full = |this: &Self| {
            this.waiting_values() > MAX_WAITING || this.waiting.len() > MAX_WAITING_SERIES
        };
        if is_full(self) {
            self.release(true);
        }
        match is_full(self) {
            true => Err(Error::Limit(format!(
                "line {}: more than the limit of {MAX_WAITING} values, or {MAX_WAITING_SERIES} series, come before their ReadingType",
                self.xml.line()
            ))),
            false => Ok(()),
        }
    }

    /// Passes on the waiting blocks whose meaning is now known.
    fn release(&mut self, last_resort: bool) {
        self.waiting.retain_mut(|block| {
            let meaning = self.catalogue.meaning(&block.links, last_resort);
            meaning
                .map(|meaning| {
                    self.ready
                        .push_back((meaning, std::mem::take(&mut block.values)))
                })
                .is_none()
        });
    }

    fn finish(&mut self) -> Result<(), Error> {
        if !self.is_espi {
            return Err(Error::Unreadable(
                "the input is XML, but holds no Green Button usage data".into(),
            ));
        }
        self.close_entry()?;
        self.release(true);
        self.is_at_end = true;
        match self.waiting.first().and_then(|block| block.values.front()) {
            Some(value) => Err(Error::Unreadable(format!(
                "line {}: no link leads from these values to a ReadingType and a UsagePoint, so their unit or meter is unknown",
                value.line
            ))),
            None => Ok(()),
        }
    }
}

/// Some feeds write `3600.0`.
fn whole_number(text: &str) -> Option<u32> {
    Decimal::parse(text)
        .filter(|number| !number.is_negative())?
        .scaled(1, 1)?
        .try_into()
        .ok()
}

fn set_field(
    reading_type: &mut ReadingType,
    field: &str,
    text: &str,
    line: u64,
) -> Result<(), Error> {
    // A code that is no number matches no known one.
    let code = Some(text.parse().unwrap_or(-1)).filter(|_| !text.is_empty());
    match field {
        "accumulationBehaviour" => reading_type.accumulation = code,
        "commodity" => reading_type.commodity = code,
        "defaultQuality" => reading_type.quality = code,
        "flowDirection" => reading_type.flow = code,
        "intervalLength" => reading_type.interval = whole_number(text),
        "tou" => reading_type.time_of_use = text.parse().unwrap_or(0),
        "uom" => reading_type.uom = code,
        "powerOfTenMultiplier" if !text.is_empty() => {
            let refusal =
                |_| Error::Unreadable(format!("line {line}: {} is no power of ten", quoted(text)));
            reading_type.multiplier = text.parse().map_err(refusal)?;
        }
        _ => {}
    }
    Ok(())
}
