//! Where every parser puts what it finds. Selection, repeats and counting are done here, once.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use gridseal_protocol::reading::{Channel, Origin, Quantity, Reading};

use crate::decimal::{Decimal, Fixed};
use crate::losses::Losses;
use crate::repeats::{Repeats, Verdict};
use crate::summary::Tally;
use crate::time::instant;
use crate::{Error, Event, MeterList, Problem, ProblemKind, ReadOptions};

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
    pub(crate) losses: Losses,
    /// Refuse an input with a second meter.
    pub(crate) one_meter: bool,
    select: Option<String>,
    named: MeterList,
    is_selected_found: bool,
    meters: HashMap<Arc<str>, u32>,
    repeats: Repeats,
    notices: HashSet<String>,
    first_empty_line: Option<u64>,
    /// Whether the input writes feed-in with a minus, once that is known.
    is_export_negative: Option<bool>,
}

impl Sink {
    pub(crate) fn new(options: &ReadOptions) -> Self {
        Self {
            select: options.select.clone(),
            losses: Losses::new(options.allow_dropped_rows),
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
        self.reading_from(meter, line, reading, Origin::default());
    }

    /// A net value also says that nothing is left over in the `opposite` direction.
    pub(crate) fn net_reading(
        &mut self,
        meter: &Meter,
        line: u64,
        reading: Reading,
        opposite: Option<Quantity>,
    ) {
        self.reading(meter, line, reading);
        if let Some(quantity) = opposite {
            let channel = Channel {
                quantity,
                ..reading.channel
            };
            self.reading(
                meter,
                line,
                Reading {
                    channel,
                    value: 0,
                    ..reading
                },
            );
        }
    }

    pub(crate) fn reading_from(
        &mut self,
        meter: &Meter,
        line: u64,
        reading: Reading,
        origin: Origin,
    ) {
        let time = instant(reading.time);
        match self.repeats.check(meter.number, &reading, origin.version) {
            Verdict::New => {}
            Verdict::Replaces(value, quality) => {
                let earlier = Reading {
                    value,
                    quality,
                    ..reading
                };
                self.tally.remove(meter.number, earlier);
            }
            Verdict::Repeat => return self.tally.duplicates += 1,
            Verdict::Conflict(earlier) => {
                let [earlier, value] = [earlier, reading.value].map(|v| Fixed::<3>(v.into()));
                let unit = crate::names::unit(reading.channel.quantity);
                let message =
                    format!("{value} {unit} at {time} conflicts with an earlier {earlier} {unit}");
                return self.conflict(line, reading.time, message);
            }
            Verdict::Overlap => {
                let message = match reading.seconds {
                    0 => format!("the total at {time} lies among earlier ones"),
                    seconds if origin.version.is_some() => format!(
                        "a revision replaces only readings of its own length, so delete the outdated record: \
                         the {seconds} s from {time} overlap an earlier reading"
                    ),
                    seconds => format!("the {seconds} s from {time} overlap an earlier reading"),
                };
                return self.conflict(line, reading.time, message);
            }
        }
        self.tally.add(meter.number, reading);
        self.pass_on(Event::Reading {
            source: meter.id.clone(),
            reading,
            origin,
        });
    }

    fn conflict(&mut self, line: u64, time: u32, message: String) {
        self.tally.conflicts += 1;
        let problem = Problem::new(ProblemKind::Conflict, line, message + ", which is kept");
        self.drop_value(problem, Some(time), None);
    }

    /// How much of the interval of `reading` its channel has values for already.
    pub(crate) fn covered_seconds(&self, meter: &Meter, reading: &Reading) -> u32 {
        self.repeats.covered_seconds(meter.number, reading)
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

    /// A sound value that goes against how the file is being read. `flag` changes that.
    pub(crate) fn misfit(
        &mut self,
        line: u64,
        message: impl Into<String>,
        flag: Option<&'static str>,
    ) {
        self.tally.bad_rows += 1;
        self.drop_value(Problem::bad_row(line, message), None, flag);
    }

    /// Feed-in may be written with or without a minus, but not both ways. Whether `number` has the
    /// other sign than the feed-in before it, in which case it is reported and must be left out.
    pub(crate) fn reverses_export(&mut self, line: u64, number: Decimal) -> bool {
        let is_negative = number.is_negative();
        let reverses =
            !number.is_zero() && *self.is_export_negative.get_or_insert(is_negative) != is_negative;
        if reverses {
            self.never_stray(line, "feed-in is written both above and below zero");
        }
        reverses
    }

    /// A value that no reading can hold, and without which the total is wrong even if it is the only one.
    pub(crate) fn never_stray(&mut self, line: u64, message: &str) {
        self.losses.allow_no_stray();
        self.misfit(line, message, None);
    }

    fn drop_value(&mut self, problem: Problem, time: Option<u32>, flag: Option<&'static str>) {
        self.losses.dropped(&problem, time, flag);
        self.pass_on(Event::Problem(problem));
    }

    /// Once the read is bound to fail, it goes on only to find the best advice.
    fn pass_on(&mut self, event: Event) {
        if !self.losses.are_too_many() {
            self.events.push_back(event);
        }
    }

    pub(crate) fn problem(&mut self, problem: Problem) {
        match problem.kind {
            ProblemKind::BadRow => {
                self.tally.bad_rows += 1;
                self.losses.unreadable(&problem);
            }
            ProblemKind::DroppedTelegram | ProblemKind::DroppedFrame => {
                self.tally.dropped_telegrams += 1
            }
            ProblemKind::Conflict => self.tally.conflicts += 1,
        }
        self.events.push_back(Event::Problem(problem));
    }

    /// Counts values of a kind that is not read, and says why once.
    pub(crate) fn unread(&mut self, count: u64, why: impl Into<String>) {
        self.tally.other_readings += count;
        self.notice(why);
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
