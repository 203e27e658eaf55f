//! Live formats: the telegrams that a meter sends on its port, or a capture of them.
//!
//! `gridseal-ports` decodes them. All share what is here: the judging of clocks, the sampling and
//! the noticing of swaps.

mod clock;
mod obstacle;
mod options;
mod parser;
mod provisional;
mod recogniser;
mod sampler;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

pub use self::obstacle::Obstacle;
pub use self::options::LiveOptions;
pub(crate) use self::parser::Live;
pub use self::provisional::{Provisional, Receipt};
pub(crate) use self::recogniser::Recogniser;
use crate::{Format, ReadOptions};

/// What a long-running agent lends to the reader of a port.
pub struct LiveContext {
    /// Gives the time of receipt. By default that is the system's, which is taken as confirmed.
    pub clock: Box<dyn FnMut() -> Receipt + Send>,
    /// From the last [`Event::Equipment`](crate::Event::Equipment).
    pub equipment: Equipment,
    pub reporting: Reporting,
}

impl Default for LiveContext {
    fn default() -> Self {
        Self {
            clock: Box::new(|| {
                Receipt::Confirmed(jiff::Timestamp::now().as_second().try_into().unwrap_or(0))
            }),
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

    /// The interval that was last set.
    pub fn interval(&self) -> Option<u32> {
        self.0
            .interval
            .load(Relaxed)
            .checked_sub(1)?
            .try_into()
            .ok()
    }

    /// True once for each request.
    fn is_report_requested(&self) -> bool {
        self.0.next.swap(false, Relaxed)
    }
}

/// Whether the bytes go to [`Live`] as they come, with no look at their encoding or format.
pub(crate) fn reads_raw(options: &ReadOptions) -> bool {
    match options.input_format {
        // A saved P1 telegram may be in UTF-16.
        None | Some(Format::P1) => options.live.is_port,
        Some(format) => format.is_live(),
    }
}

/// The format of a port from which nothing has been heard yet.
pub(crate) fn presumed_format(options: &ReadOptions) -> Format {
    options.input_format.unwrap_or(Format::P1)
}
