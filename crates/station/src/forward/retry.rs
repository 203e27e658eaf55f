//! Chooses which set-aside deliveries to offer again, and when.
//!
//! A pass offers one entry of each meter. Where that is accepted, the rest of the meter's follow at
//! once. So a meter waits for one pass at most, however much is set aside for the others.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::Duration;

use gridseal_api::Result;
use gridseal_process::Backoff;
use gridseal_store::Txn;
use prost::Message;
use tokio::time::Instant;

use crate::outbox::{SetAside, SetAsideEntry};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A batch that is refused whole is followed by this many times its own length of rest, which
/// leaves most of a slow link to the data that is wanted.
const REST_FACTOR: u32 = 4;

pub(super) struct Retry {
    /// Of the pauses between passes.
    backoff: Backoff,
    due: Instant,
    /// The last meter that this pass has tried.
    tried: Option<String>,
    /// The meters whose last entries were accepted.
    accepted: VecDeque<String>,
    /// The second after each meter's last refusal. Its next try starts there, so that a delivery
    /// that is refused for good does not hold up those behind it.
    resume_at: HashMap<String, u64>,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            backoff: Backoff::new(FIRST_PAUSE, LONGEST_PAUSE),
            due: Instant::now(),
            tried: None,
            accepted: VecDeque::new(),
            resume_at: HashMap::new(),
        }
    }
}

impl Retry {
    pub(super) fn due(&self) -> Instant {
        self.due
    }

    /// For when refusals may have ended, as on a new link.
    pub(super) fn hurry(&mut self) {
        self.backoff.reset();
        self.due = Instant::now();
    }

    /// The entries of the next batch. There are none at the end of a pass.
    pub(super) fn select(
        &mut self,
        txn: &Txn,
        set_aside: &SetAside,
        max_bytes: usize,
    ) -> Result<Vec<SetAsideEntry>> {
        let mut selected = self.follow_accepted(txn, set_aside, max_bytes)?;
        if selected.is_empty() {
            selected = self.try_next_meters(txn, set_aside, max_bytes)?;
        }
        if selected.is_empty() {
            self.tried = None;
            self.due = Instant::now() + self.backoff.next_pause();
        }
        Ok(selected)
    }

    /// Notes, for each entry of the last batch, whether any of it was refused.
    pub(super) fn note<'a>(
        &mut self,
        outcomes: impl Iterator<Item = (&'a SetAsideEntry, bool)>,
        elapsed: Duration,
    ) {
        let (mut accepted, mut refused) = (BTreeSet::new(), BTreeSet::new());
        for (entry, is_refused) in outcomes {
            if !is_refused {
                accepted.insert(&entry.meter);
            } else if refused.insert(&entry.meter) {
                let next_second = entry.received_at.wrapping_add(1);
                self.resume_at.insert(entry.meter.clone(), next_second);
            }
        }
        if accepted.is_empty() {
            self.due = Instant::now() + (elapsed * REST_FACTOR).min(LONGEST_PAUSE);
        } else {
            self.backoff.reset();
        }
        let wholly_accepted = accepted.difference(&refused);
        self.accepted
            .extend(wholly_accepted.map(|meter| (*meter).clone()));
    }

    fn follow_accepted(
        &mut self,
        txn: &Txn,
        set_aside: &SetAside,
        max_bytes: usize,
    ) -> Result<Vec<SetAsideEntry>> {
        let (mut selected, mut bytes) = (Vec::new(), 0);
        while bytes < max_bytes
            && let Some(meter) = self.accepted.pop_front()
        {
            let entries = self.entries_of(txn, set_aside, &meter, max_bytes - bytes)?;
            bytes += size_of_all(&entries);
            selected.extend(entries);
        }
        Ok(selected)
    }

    fn try_next_meters(
        &mut self,
        txn: &Txn,
        set_aside: &SetAside,
        max_bytes: usize,
    ) -> Result<Vec<SetAsideEntry>> {
        let (mut selected, mut bytes) = (Vec::new(), 0);
        while bytes < max_bytes
            && let Some(meter) = set_aside.meter_after(txn, self.tried.as_deref())?
        {
            let first = self.entries_of(txn, set_aside, &meter, 0)?;
            bytes += size_of_all(&first);
            selected.extend(first);
            self.tried = Some(meter);
        }
        Ok(selected)
    }

    /// The meter's entries from where it resumes, or else from its oldest.
    fn entries_of(
        &mut self,
        txn: &Txn,
        set_aside: &SetAside,
        meter: &str,
        max_bytes: usize,
    ) -> Result<Vec<SetAsideEntry>> {
        if let Some(second) = self.resume_at.get(meter) {
            let entries = set_aside.entries(txn, meter, *second, max_bytes)?;
            if !entries.is_empty() {
                return Ok(entries);
            }
            self.resume_at.remove(meter);
        }
        set_aside.entries(txn, meter, 0, max_bytes)
    }
}

fn size_of_all(entries: &[SetAsideEntry]) -> usize {
    entries.iter().map(|entry| entry.batch.encoded_len()).sum()
}
