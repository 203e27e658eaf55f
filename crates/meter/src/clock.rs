use std::time::{Duration, Instant};

use gridseal_api::time;
use gridseal_protocol::Now;
use gridseal_protocol::meter::EARLIEST;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

/// For how long inputs wait for the station to confirm a clock that looks right.
const CONFIRMATION: Duration = Duration::from_secs(1);

/// The time as the agent knows it: the system's, until the station says otherwise.
#[derive(Clone)]
pub(crate) struct Clock {
    system: fn() -> u64,
    started: Instant,
    /// The station's time, and when it was told.
    learned: watch::Sender<Option<(u64, Instant)>>,
    confirmed: CancellationToken,
}

impl Clock {
    pub(crate) fn new(system: Option<fn() -> u64>) -> Self {
        Self {
            system: system.unwrap_or(time::now),
            started: Instant::now(),
            learned: watch::Sender::new(None),
            confirmed: CancellationToken::new(),
        }
    }

    /// The uncorrected clocks, for the protocol's client, which keeps its own correction.
    pub(crate) fn raw(&self) -> Now {
        Now {
            unix: (self.system)(),
            monotonic: self.started.elapsed(),
        }
    }

    pub(crate) fn started(&self) -> Instant {
        self.started
    }

    /// Unix seconds, as readings carry them.
    pub(crate) fn now(&self) -> u32 {
        let now = self
            .learned
            .borrow()
            .map_or_else(self.system, |(time, at)| time + at.elapsed().as_secs());
        now.try_into().unwrap_or(u32::MAX)
    }

    /// Follows the client's idea of the time, once the station has told or accepted it.
    pub(crate) fn follow(&self, time: u64) {
        if time.abs_diff(self.now().into()) > 1 {
            self.learned
                .send_replace((time.abs_diff((self.system)()) > 1).then(|| (time, Instant::now())));
        }
        self.confirmed.cancel();
    }

    /// A time that was noted by the system clock, put right; the present, if that clock was not set.
    pub(crate) fn correct(&self, noted: u64) -> u32 {
        let system = (self.system)();
        match (noted >= EARLIEST, system >= EARLIEST) {
            (true, true) => self
                .now()
                .saturating_sub(system.saturating_sub(noted).try_into().unwrap_or(0)),
            (true, false) => noted.try_into().unwrap_or(u32::MAX),
            (false, _) => self.now(),
        }
    }

    pub(crate) fn is_set(&self) -> bool {
        u64::from(self.now()) >= EARLIEST
    }

    /// Waits until the time is plausible, so that nothing gets stamped 1970.
    pub(crate) async fn until_set(&self) {
        let _ = tokio::time::timeout(CONFIRMATION, self.confirmed.cancelled()).await;
        while !self.is_set() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}
