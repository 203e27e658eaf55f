//! The P1 port of DSMR meters and their relatives.

mod clock;
mod frame;
mod sampler;
mod telegram;

use std::collections::BTreeMap;
use std::io::BufRead;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use self::frame::{Check, Frame, Framer};
use self::sampler::Sampler;
use self::telegram::{LocalTime, Telegram};
use crate::reader::Progress;
use crate::sink::Sink;
use crate::{Error, Problem, ProblemKind, ReadOptions};

/// What a long-running agent lends to the reader of a P1 port.
pub struct P1Context {
    /// Gives the time of receipt in Unix seconds. By default, the system's clock.
    pub clock: Box<dyn FnMut() -> u32 + Send>,
    /// From the last [`Event::Equipment`](crate::Event::Equipment).
    pub equipment: Equipment,
    pub reporting: Reporting,
}

impl Default for P1Context {
    fn default() -> Self {
        Self {
            clock: Box::new(|| jiff::Timestamp::now().as_second().try_into().unwrap_or(0)),
            equipment: Equipment::default(),
            reporting: Reporting::default(),
        }
    }
}

/// The serial numbers last seen behind a port, by what they measure. Its serde form is stable.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Equipment(BTreeMap<String, String>);

/// Steers a reader from another thread. Clones steer the same reader.
#[derive(Clone, Debug, Default)]
pub struct Reporting(Arc<Requests>);

#[derive(Debug, Default)]
struct Requests {
    /// One more than the interval, or 0 to leave it to the options.
    interval: AtomicU64,
    next: AtomicBool,
}

impl Reporting {
    /// Overrides the reporting interval of the options.
    pub fn set_interval(&self, seconds: u32) {
        self.0.interval.store(u64::from(seconds) + 1, Relaxed);
    }

    /// Has the next telegram reported, whether it is due or not.
    pub fn report_next(&self) {
        self.0.next.store(true, Relaxed);
    }

    fn interval(&self) -> Option<u32> {
        self.0
            .interval
            .load(Relaxed)
            .checked_sub(1)?
            .try_into()
            .ok()
    }

    fn take_request(&self) -> bool {
        self.0.next.swap(false, Relaxed)
    }
}

pub(crate) struct P1<R> {
    framer: Framer<R>,
    local: LocalTime,
    sampler: Sampler,
    ignore_crc: bool,
    has_seen_crc: bool,
}

impl<R: BufRead> P1<R> {
    pub(crate) fn new(input: R, options: &ReadOptions, context: P1Context) -> Self {
        let winter_hours = options.p1.winter_offset.unwrap_or(1);
        Self {
            framer: Framer::new(input),
            local: LocalTime {
                winter_hours,
                zone: options.timezone.clone(),
            },
            sampler: Sampler::new(&options.p1, context),
            ignore_crc: options.p1.ignore_crc,
            has_seen_crc: false,
        }
    }

    pub(crate) fn step(&mut self, sink: &mut Sink) -> Result<Progress, Error> {
        let (line, telegram) = match self.framer.next_frame() {
            Ok(Some(Frame::Whole { line, bytes, check })) => (line, self.accept(&bytes, check)),
            Ok(Some(Frame::Broken { line, why })) => (line, Err(why)),
            Ok(Some(Frame::Pause)) => {
                self.sampler.flush(sink);
                return Ok(Progress::More);
            }
            // A port that is unplugged ends in an error, and its last telegram counts all the same.
            end => {
                self.sampler.flush(sink);
                return end.map(|_| Progress::Done);
            }
        };
        match telegram {
            Ok(telegram) if sink.selects(telegram.id.as_deref().unwrap_or("")) => {
                sink.tally.telegram(telegram.amounts());
                self.sampler.push(telegram, sink);
            }
            Ok(_) => sink.notice("telegrams of a meter that --select does not name are left out"),
            Err(why) => sink.problem(Problem::new(
                ProblemKind::DroppedTelegram,
                line,
                format!("telegram dropped: {why}"),
            )),
        }
        Ok(Progress::More)
    }

    fn accept(&mut self, bytes: &[u8], check: Check) -> Result<Telegram, String> {
        self.has_seen_crc |= check == Check::Valid;
        if check == Check::Invalid && !self.ignore_crc {
            return Err("its CRC is wrong (--ignore-crc accepts it)".into());
        }
        let telegram = Telegram::parse(bytes, &self.local)?;
        if check == Check::Valid || self.ignore_crc {
            Ok(telegram)
        } else if telegram.is_modern || self.has_seen_crc {
            Err("its CRC is missing (--ignore-crc accepts it)".into())
        } else {
            telegram.flaw.clone().map_or(Ok(telegram), Err)
        }
    }
}
