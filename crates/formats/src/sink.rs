//! Where every parser puts what it finds. Selection, repeats and counting are done here, once.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use gridseal_protocol::reading::Reading;

use crate::decimal::Fixed;
use crate::repeats::{Repeats, Verdict};
use crate::summary::Tally;
use crate::time::instant;
use crate::{Error, Event, MeterList, Problem, ProblemKind};

const MAX_METERS: usize = 100_000;
const MAX_ID_BYTES: usize = 256;
const MAX_NOTICES: usize = 64;

/// A meter whose readings are wanted.
#[derive(Clone)]
pub(crate) struct Meter {
    pub(crate) number: u32,
    id: Arc<str>,
}

#[derive(Default)]
pub(crate) struct Sink {
    pub(crate) events: VecDeque<Event>,
    pub(crate) tally: Tally,
    /// Refuse an input with a second meter.
    pub(crate) one_meter: bool,
    select: Option<String>,
    named: MeterList,
    is_selected_found: bool,
    meters: HashMap<Arc<str>, u32>,
    repeats: Repeats,
    notices: HashSet<String>,
    first_empty_line: Option<u64>,
}

impl Sink {
    pub(crate) fn new(select: Option<String>) -> Self {
        Self {
            select,
            ..Self::default()
        }
    }

    /// Whether `--select` lets the meter `id` through.
    pub(crate) fn selects(&mut self, id: &str) -> bool {
        self.named.add(id);
        let is_selected = self.select.as_ref().is_none_or(|wanted| wanted == id);
        self.is_selected_found |= is_selected;
        is_selected
    }

    /// Whether the meter `id` has occurred before.
    pub(crate) fn knows(&self, id: &str) -> bool {
        self.meters.contains_key(id) || self.named.ids.iter().any(|known| known == id)
    }

    /// The meter `id`, unless its readings are to be passed over.
    pub(crate) fn meter(&mut self, id: &str) -> Result<Option<Meter>, Error> {
        if let Some((id, number)) = self.meters.get_key_value(id) {
            let meter = Meter {
                number: *number,
                id: id.clone(),
            };
            return Ok(Some(meter).filter(|_| !self.has_too_many_meters()));
        }
        if id.len() > MAX_ID_BYTES {
            return Err(Error::Limit(format!(
                "a meter id is longer than the limit of {MAX_ID_BYTES} bytes"
            )));
        }
        if !self.selects(id) {
            return Ok(None);
        }
        if self.has_too_many_meters() && self.named.more {
            return Err(Error::SeveralMeters(self.named.clone()));
        }
        if self.meters.len() == MAX_METERS {
            return Err(Error::Limit(format!(
                "the input has more than the limit of {MAX_METERS} meters; choose one with --select ID"
            )));
        }
        self.meters.insert(id.into(), self.meters.len() as u32);
        self.meter(id)
    }

    fn has_too_many_meters(&self) -> bool {
        self.one_meter && self.meters.len() > 1
    }

    pub(crate) fn meter_ids(&self) -> impl Iterator<Item = (u32, &str)> {
        self.meters.iter().map(|(id, number)| (*number, &**id))
    }

    pub(crate) fn reading(&mut self, meter: &Meter, line: u64, reading: Reading) {
        let time = instant(reading.time);
        let conflict = |message| Problem::new(ProblemKind::Conflict, line, message);
        match self.repeats.check(meter.number, &reading) {
            Verdict::New => {}
            Verdict::Replaces(value, quality) => {
                self.tally.remove(
                    meter.number,
                    Reading {
                        value,
                        quality,
                        ..reading
                    },
                );
            }
            Verdict::Repeat => return self.tally.duplicates += 1,
            Verdict::Conflict(earlier) => {
                let [earlier, value] = [earlier, reading.value].map(|v| Fixed::<3>(v.into()));
                let unit = crate::names::unit(reading.channel.quantity);
                return self.problem(conflict(format!(
                    "{value} {unit} at {time} conflicts with an earlier {earlier} {unit}, which is kept"
                )));
            }
            Verdict::Overlap => {
                return self.problem(conflict(format!(
                    "the {} s from {time} overlap an earlier reading, which is kept",
                    reading.seconds
                )));
            }
        }
        self.tally.add(meter.number, reading);
        self.events.push_back(Event::Reading {
            source: meter.id.clone(),
            reading,
        });
    }

    /// An interval that the input lists without a value.
    pub(crate) fn empty(&mut self, line: u64, time: u32, seconds: u32) {
        self.first_empty_line.get_or_insert(line);
        self.tally.empty_values += 1;
        self.tally.widen(time, seconds);
    }

    pub(crate) fn bad_row(&mut self, line: u64, message: impl Into<String>) {
        self.problem(Problem::bad_row(line, message));
    }

    pub(crate) fn problem(&mut self, problem: Problem) {
        match problem.kind {
            ProblemKind::BadRow => self.tally.bad_rows += 1,
            ProblemKind::DroppedTelegram => self.tally.dropped_telegrams += 1,
            ProblemKind::Conflict => self.tally.conflicts += 1,
        }
        self.events.push_back(Event::Problem(problem));
    }

    /// Says something once.
    pub(crate) fn notice(&mut self, message: impl Into<String>) {
        let message = message.into();
        if self.notices.len() < MAX_NOTICES && self.notices.insert(message.clone()) {
            self.events.push_back(Event::Notice(message));
        }
    }

    /// The checks that need the whole input.
    pub(crate) fn finish(&mut self) -> Result<(), Error> {
        if self.has_too_many_meters() {
            return Err(Error::SeveralMeters(self.named.clone()));
        }
        if let Some(wanted) = self.select.clone().filter(|_| !self.is_selected_found) {
            return Err(Error::NoSuchMeter {
                wanted,
                found: self.named.clone(),
            });
        }
        if let Some(line) = self.first_empty_line {
            let count = self.tally.empty_values;
            self.events.push_back(Event::Notice(format!(
                "empty or null values are missing, not zero: {count} in all, the first on line {line}"
            )));
        }
        Ok(())
    }
}
