//! Chooses the telegrams to report, and turns them into readings.

use std::collections::BTreeMap;
use std::sync::Arc;

use gridseal_protocol::reading::{Channel, Quality, Reading};

use super::clock::{ClockJudge, EARLIEST, TOLERANCE};
use super::telegram::{Attached, Telegram};
use super::{Equipment, P1Context};
use crate::sink::Sink;
use crate::{Event, P1Options, names};

const DEFAULT_INTERVAL: u32 = 60;
/// The key of the electricity meter in [`Equipment`].
const MAIN: &str = "electricity";

struct Sample {
    telegram: Telegram,
    time: u32,
    quality: Quality,
}

pub(super) struct Sampler {
    context: P1Context,
    interval: u32,
    judge: ClockJudge,
    /// The newest telegram, while it is unreported.
    held: Option<Sample>,
    /// The registers of the newest telegram.
    registers: BTreeMap<Channel, u64>,
    reported_time: Option<u32>,
    reported_attached: BTreeMap<Channel, Attached>,
}

impl Sampler {
    pub(super) fn new(options: &P1Options, context: P1Context) -> Self {
        Self {
            context,
            interval: options.report_interval.unwrap_or(DEFAULT_INTERVAL),
            judge: ClockJudge::new(options.max_clock_lag),
            held: None,
            registers: BTreeMap::new(),
            reported_time: None,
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

        let received = (self.context.clock)();
        let (time, quality) = match self.judge.judge(&telegram, received) {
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
        self.held = Some(Sample {
            telegram,
            time,
            quality,
        });
        if self.context.reporting.take_request() || is_due || is_break {
            self.flush(sink);
        }
    }

    /// Reports the newest telegram, unless that has been done.
    pub(super) fn flush(&mut self, sink: &mut Sink) {
        let Some(Sample {
            telegram,
            mut time,
            quality,
        }) = self.held.take()
        else {
            return;
        };
        let before = self.context.equipment.clone();
        let restarted = self.context.equipment.note(MAIN, &telegram.id);
        // Readings of one channel and time are one reading, so these must not share a second.
        if let Some(last) = self.reported_time
            && (quality == Quality::ClockSuspect && time <= last || restarted && time == last)
        {
            time = last.saturating_add(1);
        }
        self.reported_time = Some(time);

        let source: Arc<str> = telegram.id.as_deref().unwrap_or("").into();
        let mut report = |reading| {
            sink.tally.count(&reading);
            sink.events.push_back(Event::Reading {
                source: source.clone(),
                reading,
            });
        };
        for (channel, value) in telegram.registers {
            report(Reading {
                channel,
                time,
                seconds: 0,
                value,
                quality,
                restarted,
            });
        }
        for meter in telegram.attached {
            if self.reported_attached.get(&meter.channel) == Some(&meter) {
                continue;
            }
            let previous = self.reported_attached.insert(meter.channel, meter.clone());
            // Its time comes from the same clock, and must have moved if the value has.
            let own_time = meter.time.filter(|own| {
                let is_stuck = previous
                    .as_ref()
                    .is_some_and(|last| last.time == meter.time);
                let is_distrusted = quality == Quality::ClockSuspect && telegram.time.is_some();
                (EARLIEST..=time.saturating_add(TOLERANCE)).contains(own)
                    && !is_stuck
                    && !is_distrusted
            });
            report(Reading {
                channel: meter.channel,
                time: own_time.unwrap_or(time),
                seconds: 0,
                value: meter.value,
                quality: if own_time.is_some() {
                    Quality::Actual
                } else {
                    Quality::ClockSuspect
                },
                restarted: self.context.equipment.note(&key(&meter), &meter.id),
            });
        }
        if self.context.equipment != before {
            sink.events
                .push_back(Event::Equipment(self.context.equipment.clone()));
        }
    }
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
