//! Chooses the telegrams to report, and turns them into readings.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use gridseal_ports::{Attached, Telegram};
use gridseal_protocol::reading::{Channel, Origin, Quality, Reading};

use super::clock::{ClockJudge, EARLIEST, TOLERANCE, disagreement};
use super::{Equipment, LiveContext, Provisional, Receipt};
use crate::sink::Sink;
use crate::{Event, LiveOptions, names};

const DEFAULT_INTERVAL: u32 = 60;
/// The key of the electricity meter in [`Equipment`].
const MAIN: &str = "electricity";

struct Sample {
    telegram: Telegram,
    time: u32,
    quality: Quality,
    receipt: Receipt,
}

pub(super) struct Sampler {
    context: LiveContext,
    interval: u32,
    judge: ClockJudge,
    /// The newest telegram, while it is unreported.
    held: Option<Sample>,
    /// The registers of the newest telegram.
    registers: BTreeMap<Channel, u64>,
    reported_time: Option<u32>,
    /// Those reported in the present interval. Some meters spread their registers over several telegrams.
    reported_channels: BTreeSet<Channel>,
    is_clock_confirmed: bool,
    reported_attached: BTreeMap<Channel, Attached>,
}

impl Sampler {
    pub(super) fn new(options: &LiveOptions, context: LiveContext) -> Self {
        Self {
            context,
            interval: options.report_interval.unwrap_or(DEFAULT_INTERVAL),
            judge: ClockJudge::new(options.max_clock_lag),
            held: None,
            registers: BTreeMap::new(),
            reported_time: None,
            reported_channels: BTreeSet::new(),
            is_clock_confirmed: true,
            reported_attached: BTreeMap::new(),
        }
    }

    pub(super) fn push(&mut self, telegram: Telegram, sink: &mut Sink) {
        let equipment = &self.context.equipment;
        let is_swapped = equipment.differs(MAIN, &telegram.id);
        let is_attached_swapped = telegram
            .attached
            .iter()
            .any(|meter| equipment.differs(&key(meter), &meter.id));
        let has_fallen = telegram
            .registers
            .iter()
            .any(|(channel, value)| self.registers.get(channel).is_some_and(|last| value < last));
        // Both sides of a break are reported, so that no use on either side of it is lost.
        let is_break = is_swapped || is_attached_swapped || has_fallen;
        if is_break {
            self.flush(sink);
        }
        if is_swapped {
            self.judge.forget();
        }
        self.registers.clone_from(&telegram.registers);

        let receipt = (self.context.clock)();
        let (Receipt::Confirmed(received) | Receipt::Unconfirmed(received)) = receipt;
        let is_confirmed = receipt == Receipt::Confirmed(received);
        if !std::mem::replace(&mut self.is_clock_confirmed, is_confirmed) && is_confirmed {
            // The times so far may be far off, so they say nothing about what is due or in order.
            self.flush(sink);
            self.reported_time = None;
        }
        let (time, quality) = match self.judge.judge(&telegram, receipt) {
            Ok(time) => (time, Quality::Actual),
            Err(why) => {
                sink.notice(format!("the meter's clock {why}, so readings get their time of receipt and the quality clock_suspect"));
                (received, Quality::ClockSuspect)
            }
        };
        let interval = self.context.reporting.interval().unwrap_or(self.interval);
        let is_due = self.reported_time.is_none_or(|last| match interval {
            0 => true,
            // Times of receipt that were moved on to keep them apart are not a step back.
            _ if time <= last && last - time <= TOLERANCE => false,
            _ => time / interval != last / interval,
        });
        if is_due {
            self.reported_channels.clear();
        }
        let known = self.reported_channels.len();
        self.reported_channels.extend(telegram.registers.keys());
        let is_due = is_due || self.reported_channels.len() > known;
        self.held = Some(Sample {
            telegram,
            time,
            quality,
            receipt,
        });
        if self.context.reporting.is_report_requested() || is_due || is_break {
            self.flush(sink);
        }
    }

    /// Reports the newest telegram, unless that has been done.
    pub(super) fn flush(&mut self, sink: &mut Sink) {
        let Some(mut sample) = self.held.take() else {
            return;
        };
        let before = self.context.equipment.clone();
        let restarted = self.context.equipment.note(MAIN, &sample.telegram.id);
        // Readings of one channel and time are one reading, so these must not share a second.
        if let Some(last) = self.reported_time
            && (sample.quality == Quality::ClockSuspect && sample.time <= last
                || restarted && sample.time == last)
        {
            sample.time = last.saturating_add(1);
        }
        self.reported_time = Some(sample.time);

        let Sample {
            telegram,
            time,
            quality,
            receipt,
        } = &sample;
        let (time, quality) = (*time, *quality);
        let register = |(&channel, &value)| {
            let reading = Reading {
                channel,
                time,
                seconds: 0,
                value,
                quality,
                restarted,
            };
            (reading, origin(&telegram.id))
        };
        let mut readings: Vec<_> = telegram.registers.iter().map(register).collect();
        readings.extend(
            telegram
                .attached
                .iter()
                .filter_map(|meter| self.attached(meter, &sample)),
        );
        readings
            .iter()
            .for_each(|(reading, _)| sink.tally.count(reading));

        let (meter_time, max_clock_lag) = (
            (quality == Quality::Actual).then_some(time),
            self.judge.max_lag,
        );
        match *receipt {
            Receipt::Unconfirmed(received)
                if meter_time
                    .is_none_or(|time| disagreement(time, received, max_clock_lag).is_some()) =>
            {
                let provisional = Provisional {
                    readings,
                    received,
                    meter_time,
                    max_clock_lag,
                };
                sink.events.push_back(Event::Provisional(provisional));
            }
            _ => {
                let source: Arc<str> = telegram.id.as_deref().unwrap_or("").into();
                let event = |(reading, origin)| Event::Reading {
                    source: source.clone(),
                    reading,
                    origin,
                };
                sink.events.extend(readings.into_iter().map(event));
            }
        }
        if self.context.equipment != before {
            sink.events
                .push_back(Event::Equipment(self.context.equipment.clone()));
        }
    }

    /// The reading of an attached meter, unless it has been reported.
    fn attached(&mut self, meter: &Attached, sample: &Sample) -> Option<(Reading, Origin)> {
        let previous = self.reported_attached.insert(meter.channel, meter.clone());
        if previous.as_ref() == Some(meter) {
            return None;
        }
        // Its time comes from the same clock, and must have moved if the value has.
        let is_stuck = previous.is_some_and(|last| last.time == meter.time);
        let is_distrusted =
            sample.quality == Quality::ClockSuspect && sample.telegram.time.is_some();
        let latest = match (sample.receipt, sample.quality) {
            (Receipt::Unconfirmed(_), Quality::ClockSuspect) => u32::MAX,
            _ => sample.time.saturating_add(TOLERANCE),
        };
        let own_time = (meter.time)
            .filter(|own| (EARLIEST..=latest).contains(own) && !is_stuck && !is_distrusted);
        let reading = Reading {
            channel: meter.channel,
            time: own_time.unwrap_or(sample.time),
            seconds: 0,
            value: meter.value,
            quality: own_time.map_or(Quality::ClockSuspect, |_| Quality::Actual),
            restarted: self.context.equipment.note(&key(meter), &meter.id),
        };
        Some((reading, origin(&meter.id)))
    }
}

fn origin(equipment: &Option<String>) -> Origin {
    let origin = Origin::default();
    equipment
        .as_ref()
        .map_or(origin, |id| origin.with_equipment(id))
}

fn key(meter: &Attached) -> String {
    match meter.channel.device {
        0 => names::quantity(meter.channel.quantity).to_owned(),
        device => format!("submeter_{device}"),
    }
}

impl Equipment {
    fn differs(&self, key: &str, id: &Option<String>) -> bool {
        self.0
            .get(key)
            .zip(id.as_ref())
            .is_some_and(|(known, id)| known != id)
    }

    /// Remembers `id`, and says whether it replaces another.
    fn note(&mut self, key: &str, id: &Option<String>) -> bool {
        let differs = self.differs(key, id);
        self.0.extend(id.clone().map(|id| (key.to_owned(), id)));
        differs
    }
}
