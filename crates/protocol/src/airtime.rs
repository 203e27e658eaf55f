//! How long a radio's frames last, and how much of an hour they may fill. A meter and a station
//! each keep a [`Budget`] for their own transmitter.

use core::time::Duration;

use crate::Error;
use crate::frame::MAX_FRAME;

/// What a serial line adds to a frame, and a modem in transparent mode sends too.
const FRAMING: usize = 3;
const SLOT_SECONDS: u64 = 120;
/// The present slot, an hour, and one more for frames that the modem has sent late.
const SLOTS: usize = 32;

/// A radio's speed and duty cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Airtime {
    bits_per_second: u32,
    overhead_millis: u16,
    millis_per_hour: u32,
}

impl Airtime {
    /// `overhead` is what each frame takes besides its bytes, such as a preamble. A duty cycle of
    /// 1% is 10,000 `parts_per_million`. It fails if an hour has no room for the longest frame.
    pub fn new(
        bits_per_second: u32,
        overhead: Duration,
        parts_per_million: u32,
    ) -> Result<Self, Error> {
        if bits_per_second == 0 || parts_per_million > 1_000_000 {
            return Err(Error::Malformed("bit rate or duty cycle"));
        }
        let too_long = Error::TooLarge("for this duty cycle, the longest frame");
        let airtime = Self {
            bits_per_second,
            overhead_millis: millis(overhead).try_into().or(Err(too_long))?,
            millis_per_hour: parts_per_million * 18 / 5,
        };
        let fits = airtime.millis_of(MAX_FRAME) <= airtime.limit(Claim::Opening);
        fits.then_some(airtime).ok_or(too_long)
    }

    /// For how long a frame of `len` bytes is on the air.
    pub fn of(&self, len: usize) -> Duration {
        Duration::from_millis(self.millis_of(len).into())
    }

    /// How far apart frames of `len` bytes must be to take a quarter of the budget, which is what
    /// polls may have.
    pub fn spacing(&self, len: usize) -> Duration {
        let scaled = u64::from(self.millis_of(len)) * 4 * 3_600_000;
        Duration::from_millis(scaled / u64::from(self.millis_per_hour))
    }

    fn millis_of(&self, len: usize) -> u32 {
        let bits = 8 * (len.min(MAX_FRAME) + FRAMING) as u32;
        (bits * 1000).div_ceil(self.bits_per_second) + u32::from(self.overhead_millis)
    }

    fn limit(&self, claim: Claim) -> u32 {
        self.millis_per_hour * claim as u32 / 8
    }
}

/// Rounded up.
fn millis(span: Duration) -> u32 {
    let seconds = u32::try_from(span.as_secs()).unwrap_or(u32::MAX);
    (seconds.saturating_mul(1000)).saturating_add(span.subsec_nanos().div_ceil(1_000_000))
}

/// What a frame is for, which decides how many eighths of the budget it may fill.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// It begins something that can wait, and is of no use unless there is room to finish.
    Opening = 5,
    /// It keeps things going.
    Routine = 7,
    /// It is urgent.
    Alarm = 8,
}

/// What a transmitter has sent in the last hour. Times are monotonic.
///
/// A new one knows of nothing. To carry it over a restart, keep [`Budget::used`], and
/// [count](Budget::count) that in the next.
#[derive(Clone, Debug)]
pub struct Budget {
    airtime: Airtime,
    /// Milliseconds, the latest slot first.
    slots: [u32; SLOTS],
    /// The number of that slot.
    latest: u64,
}

impl Budget {
    /// With nothing used.
    pub fn new(airtime: Airtime) -> Self {
        Self {
            airtime,
            slots: [0; SLOTS],
            latest: 0,
        }
    }

    /// The airtime that still counts: that of the last 62 to 64 minutes.
    pub fn used(&self, now: Duration) -> Duration {
        Duration::from_millis(self.used_millis(now).into())
    }

    /// Whether a frame of `len` bytes may be sent now.
    pub fn has_room(&self, len: usize, claim: Claim, now: Duration) -> bool {
        let after = (self.used_millis(now)).saturating_add(self.airtime.millis_of(len));
        after <= self.airtime.limit(claim)
    }

    /// Counts a frame of `len` bytes if it may be sent now, and says whether it may.
    #[must_use]
    pub fn spend(&mut self, len: usize, claim: Claim, now: Duration) -> bool {
        let has_room = self.has_room(len, claim, now);
        if has_room {
            self.count(self.airtime.of(len), now);
        }
        has_room
    }

    /// Counts `airtime` as used now, whether or not there is room.
    pub fn count(&mut self, airtime: Duration, now: Duration) {
        let passed = self.slots_passed(now);
        self.slots.copy_within(..SLOTS - passed, passed);
        self.slots[..passed].fill(0);
        self.latest = self.latest.max(now.as_secs() / SLOT_SECONDS);
        self.slots[0] = self.slots[0].saturating_add(millis(airtime));
    }

    fn used_millis(&self, now: Duration) -> u32 {
        let recent = self.slots[..SLOTS - self.slots_passed(now)].iter();
        recent.fold(0, |sum, slot| sum.saturating_add(*slot))
    }

    fn slots_passed(&self, now: Duration) -> usize {
        let passed = (now.as_secs() / SLOT_SECONDS).saturating_sub(self.latest);
        passed.min(SLOTS as u64) as usize
    }
}
