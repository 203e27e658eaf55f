//! The agent's time, which is the system's until the station corrects it.

use std::time::{Duration, Instant};

use gridseal_api::time;
use gridseal_formats::Receipt;
use gridseal_protocol::Now;
use gridseal_protocol::meter::EARLIEST;
use tokio::sync::watch;

/// For how long inputs wait for the station to confirm a clock that looks right.
const CONFIRMATION: Duration = Duration::from_secs(1);

/// The time as the agent knows it: the system's, until the station says otherwise.
#[derive(Clone)]
pub(crate) struct Clock {
    system: fn() -> u64,
    started: Instant,
    /// The station's time, and when it was told.
    learned: watch::Sender<Option<(u64, Instant)>>,
    /// By the system's clock as it was at the start, so that later steps of it change nothing.
    presumed_boot: Boot,
    confirmed_boot: watch::Sender<Option<Boot>>,
}

/// A start of the machine. The time since then is right even when the clock is not.
#[derive(Clone)]
pub(crate) struct Boot {
    pub(crate) id: String,
    /// In Unix seconds.
    pub(crate) time: i64,
}

/// Seconds since the boot. Where the system does not tell, the agent's start counts as one.
fn uptime() -> Option<i64> {
    let text = std::fs::read_to_string("/proc/uptime").ok()?;
    text.split('.').next()?.parse().ok()
}

impl Clock {
    pub(crate) fn new(system: Option<fn() -> u64>) -> Self {
        let system = system.unwrap_or(time::now);
        let id =
            uptime().and_then(|_| std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok());
        Self {
            system,
            started: Instant::now(),
            learned: watch::Sender::new(None),
            presumed_boot: Boot {
                id: id.map_or_else(
                    || rand::random::<u64>().to_string(),
                    |id| id.trim().to_owned(),
                ),
                time: system().cast_signed() - uptime().unwrap_or(0),
            },
            confirmed_boot: watch::Sender::new(None),
        }
    }

    /// The uncorrected clocks, for the engine, which keeps its own correction.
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

    /// Follows the engine's idea of the time, once the station has told or accepted it.
    pub(crate) fn follow(&self, time: u64) {
        if time.abs_diff(self.now().into()) > 1 {
            self.learned
                .send_replace((time.abs_diff((self.system)()) > 1).then(|| (time, Instant::now())));
        }
        self.confirmed_boot.send_replace(Some(Boot {
            time: time.cast_signed() - self.uptime(),
            ..self.presumed_boot()
        }));
    }

    fn uptime(&self) -> i64 {
        uptime().unwrap_or_else(|| self.started.elapsed().as_secs().cast_signed())
    }

    /// The time for something that has just been received.
    pub(crate) fn receipt(&self) -> Receipt {
        let since = |boot: &Boot| (boot.time + self.uptime()).try_into().unwrap_or(0);
        match &*self.confirmed_boot.borrow() {
            Some(boot) => Receipt::Confirmed(since(boot)),
            None => Receipt::Unconfirmed(since(&self.presumed_boot)),
        }
    }

    /// That from which unconfirmed receipts count.
    pub(crate) fn presumed_boot(&self) -> Boot {
        self.presumed_boot.clone()
    }

    pub(crate) fn is_confirmed(&self) -> bool {
        self.confirmed_boot.borrow().is_some()
    }

    /// Waits until the station has told or accepted the time.
    pub(crate) async fn until_confirmed(&self) -> Boot {
        let mut confirmed = self.confirmed_boot.subscribe();
        loop {
            if let Some(boot) = confirmed.borrow_and_update().clone() {
                return boot;
            }
            // This holds a sender, so the channel stays open.
            let _ = confirmed.changed().await;
        }
    }

    /// Gives a station that is within reach the moment that it takes to confirm the time.
    pub(crate) async fn allow_for_confirmation(&self) {
        let _ = tokio::time::timeout(CONFIRMATION, self.until_confirmed()).await;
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
        self.allow_for_confirmation().await;
        while !self.is_set() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}
