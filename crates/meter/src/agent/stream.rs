//! The way out of one volume of the journal: what is new, what is sent again, and asks for receipts.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use gridseal_delivery::{FollowUp, Priority};
use gridseal_protocol::payload::{self, Item};
use gridseal_protocol::seal::{Head, SeriesKey};
use gridseal_store::Txn;

use super::Settings;
use crate::journal::{self, Entry, Progress, Volume};

/// Entries that are to be sent again are read this many at a time.
const PAGE: usize = 256;

/// Something that has been given to the courier.
#[derive(Clone, Copy)]
pub(super) enum Offer {
    New(u32),
    Again(u32),
    Ask(u32),
}

pub(super) struct Stream {
    pub(super) series: u64,
    pub(super) is_present: bool,
    /// Its provider is gone, so there is nobody to ask.
    is_dropped: bool,
    /// When it first asked for a receipt, since the profile was last read.
    pub(super) first_asked_at: Option<Duration>,
    /// For so long after that, new readings wait for the receipt. Their numbers could otherwise
    /// pass the provider's, and so hide that the store has gone back in time.
    pub(super) hold: Duration,
    /// No item from this number on can have left the meter.
    pub(super) used_before: u32,
    pub(super) key: SeriesKey,
    pub(super) follow_up: FollowUp,
    pub(super) progress: Progress,
    /// Whether the meter has told of the present spell without receipts.
    pub(super) is_overdue: bool,
    /// The entries below this number have been read.
    read_before: u32,
    /// By [`Priority`].
    new: [VecDeque<Entry>; 2],
    again: [VecDeque<Entry>; 2],
    /// The numbers that are yet to be read into `again`.
    wanted: VecDeque<Range<u32>>,
}

fn queue_of(entry: &Entry) -> usize {
    (if entry.is_urgent {
        Priority::Urgent
    } else {
        Priority::Bulk
    }) as usize
}

impl Stream {
    pub(super) fn new(
        volume: &Volume,
        key: SeriesKey,
        is_dropped: bool,
        settings: &Settings,
    ) -> Self {
        Self {
            series: volume.series,
            is_present: volume.is_present(),
            is_dropped,
            first_asked_at: None,
            hold: settings.first_wait().saturating_mul(2),
            used_before: volume.next,
            key,
            follow_up: FollowUp::new(settings.receipt_interval, volume.progress.counter),
            progress: volume.progress,
            is_overdue: false,
            read_before: volume.progress.sent,
            new: Default::default(),
            again: Default::default(),
            wanted: VecDeque::new(),
        }
    }

    /// Reads what is to be sent next, and gives the numbers that are wanted and have left the journal.
    pub(super) fn read(&mut self, txn: &Txn, volume: &Volume) -> Result<Vec<Range<u32>>> {
        let unread = self.read_before..volume.next;
        for entry in journal::entries(txn, self.series, unread, usize::MAX)? {
            self.new[queue_of(&entry)].push_back(entry);
        }
        self.read_before = volume.next;
        self.note_sent();

        let mut gone = Vec::new();
        while self.again.iter().all(VecDeque::is_empty)
            && let Some(mut wanted) = self.wanted.pop_front()
        {
            let page = journal::entries(txn, self.series, wanted.clone(), PAGE)?;
            let is_full = page.len() == PAGE;
            for entry in page {
                gone.push(wanted.start..entry.number);
                wanted.start = entry.number + 1;
                let queue = queue_of(&entry);
                let waiting = self.new[queue].front();
                if waiting.is_none_or(|waiting| entry.number < waiting.number) {
                    self.again[queue].push_back(entry);
                }
            }
            match is_full {
                true => self.wanted.push_front(wanted),
                false => gone.push(wanted),
            }
        }
        gone.retain(|numbers| !numbers.is_empty());
        Ok(gone)
    }

    pub(super) fn resend(&mut self, numbers: Range<u32>) {
        self.wanted.push_back(numbers);
    }

    pub(super) fn is_resending(&self) -> bool {
        !self.wanted.is_empty() || self.again.iter().any(|again| !again.is_empty())
    }

    /// Forgets the entries that have been numbered anew.
    pub(super) fn forget_from(&mut self, number: u32) {
        for entries in self.new.iter_mut().chain(&mut self.again) {
            entries.retain(|entry| entry.number < number);
        }
        self.wanted.clear();
    }

    pub(super) fn waiting(&self) -> usize {
        self.new.iter().map(VecDeque::len).sum()
    }

    pub(super) fn is_empty(&self, priority: Priority) -> bool {
        self.new[priority as usize].is_empty() && self.again[priority as usize].is_empty()
    }

    /// The next payload. An ask goes behind what is sent again, so that its receipt can confirm that.
    pub(super) fn oldest(
        &mut self,
        priority: Priority,
        now: Duration,
    ) -> Result<Option<(Offer, Vec<u8>)>> {
        if let Some(entry) = self.again[priority as usize].front() {
            return Ok(Some((Offer::Again(entry.number), self.seal(entry)?)));
        }
        let is_ask_due = !self.is_dropped && self.follow_up.is_ask_due(now);
        if priority == Priority::Bulk && is_ask_due && !self.is_resending() {
            let head = Head {
                number: self.progress.sent,
                is_urgent: false,
                asks: true,
            };
            return Ok(Some((Offer::Ask(head.number), self.key.seal(head, &[])?)));
        }
        let is_held = priority == Priority::Bulk
            && self
                .first_asked_at
                .is_some_and(|at| now < at.saturating_add(self.hold));
        let Some(entry) = self.new[priority as usize].front().filter(|_| !is_held) else {
            return Ok(None);
        };
        self.used_before = self.used_before.max(entry.number + 1);
        Ok(Some((Offer::New(entry.number), self.seal(entry)?)))
    }

    fn seal(&self, entry: &Entry) -> Result<Vec<u8>> {
        let head = Head {
            number: entry.number,
            is_urgent: entry.is_urgent,
            asks: false,
        };
        let mut sealed = self.key.seal(head, &entry.contents)?;
        // The station needs to see a result, in order to let go of its command.
        if let Ok([Item::CommandResult(_)]) = payload::decode(&entry.contents).as_deref() {
            sealed.extend(&entry.contents);
        }
        Ok(sealed)
    }

    /// Notes that an item is acknowledged, and says how many readings it has delivered for the first time.
    pub(super) fn delivered(&mut self, priority: Priority, offer: Offer) -> usize {
        let (entries, number) = match offer {
            Offer::New(number) => (&mut self.new[priority as usize], number),
            Offer::Again(number) => (&mut self.again[priority as usize], number),
            Offer::Ask(_) => return 0,
        };
        let is_first = entries.front().is_some_and(|entry| entry.number == number);
        let entry = is_first.then(|| entries.pop_front()).flatten();
        self.note_sent();
        let new = entry.filter(|_| matches!(offer, Offer::New(_)));
        new.map_or(0, |entry| crate::outbox::unpack(&[entry.contents]).len())
    }

    fn note_sent(&mut self) {
        let waiting = self.new.iter().filter_map(|new| Some(new.front()?.number));
        self.progress.sent = waiting.min().unwrap_or(self.read_before);
    }
}
