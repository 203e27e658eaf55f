//! The way out of one volume of the journal: what is new, what is sent again, and asks for receipts.

use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use gridseal_delivery::{FollowUp, Priority};
use gridseal_protocol::payload::{self, Item};
use gridseal_protocol::seal::{Head, Notice, SeriesKey};

use crate::journal::{Entry, Progress, Volume, next_entry};
use crate::{Config, Result, Tables};

/// Something that has been given to the courier.
#[derive(Clone, Copy)]
pub(crate) enum Offer {
    New(u32),
    Again(u32),
    Ask(u32),
}

/// The items of one priority that have never been acknowledged.
struct Unsent {
    /// There is none below this number.
    from: u32,
    /// The one with that number, once it has been read.
    first: Option<Entry>,
}

pub(crate) struct Stream {
    pub(crate) series: u64,
    pub(crate) is_present: bool,
    /// Its provider is gone, so there is nobody to ask.
    is_dropped: bool,
    /// When it first asked for a receipt, since the profile was last read.
    pub(crate) first_asked_at: Option<Duration>,
    /// For so long after that, new readings wait for the receipt. Their numbers could otherwise
    /// pass the provider's, and so hide that the store has gone back in time.
    pub(crate) hold: Duration,
    /// No item from this number on can have left the meter.
    pub(crate) used_before: u32,
    pub(crate) key: SeriesKey,
    pub(crate) follow_up: FollowUp,
    pub(crate) progress: Progress,
    /// Whether the meter has told of the present spell without receipts.
    pub(crate) is_overdue: bool,
    /// By [`Priority`].
    new: [Unsent; 2],
    again: [Vec<Entry>; 2],
    /// The numbers that are yet to be read into `again`.
    wanted: Vec<Range<u32>>,
}

impl Stream {
    pub(crate) fn new(volume: &Volume, key: SeriesKey, is_dropped: bool, config: &Config) -> Self {
        Self {
            series: volume.series,
            is_present: volume.is_present(),
            is_dropped,
            first_asked_at: None,
            hold: config.policy.timing.first_wait.saturating_mul(2),
            used_before: volume.next,
            key,
            follow_up: FollowUp::new(config.receipt_interval, volume.progress.counter),
            progress: volume.progress,
            is_overdue: false,
            new: Priority::ALL.map(|_| Unsent {
                from: volume.progress.sent,
                first: None,
            }),
            again: Default::default(),
            wanted: Vec::new(),
        }
    }

    /// Reads what is to be sent next. Numbers that are wanted and have left the journal get a notice.
    pub(crate) fn read(
        &mut self,
        tables: &mut dyn Tables,
        volume: &Volume,
        page: usize,
        notices: &mut Vec<(u64, Notice)>,
    ) -> Result<()> {
        for (unsent, priority) in self.new.iter_mut().zip(Priority::ALL) {
            let mut rest = unsent.from..volume.next;
            while unsent.first.is_none()
                && let Some(entry) = next_entry(tables, self.series, &mut rest)?
            {
                unsent.first = Some(entry).filter(|entry| entry.priority() == priority);
            }
            unsent.from = (unsent.first.as_ref()).map_or(volume.next, |entry| entry.number);
        }
        self.note_sent();

        let mut room = if self.has_repeats() { 0 } else { page };
        while room > 0
            && let Some(wanted) = self.wanted.first_mut()
        {
            let start = wanted.start;
            let entry = next_entry(tables, self.series, wanted)?;
            let gone = start..entry.as_ref().map_or(wanted.end, |entry| entry.number);
            if !gone.is_empty() {
                notices.push((self.series, Notice::Gone(gone)));
            }
            if entry.is_none() || Range::is_empty(wanted) {
                self.wanted.remove(0);
            }
            if let Some(entry) = entry
                && entry.number < self.new[entry.priority() as usize].from
            {
                self.again[entry.priority() as usize].push(entry);
                room -= 1;
            }
        }
        Ok(())
    }

    pub(crate) fn resend(&mut self, numbers: Range<u32>) {
        self.wanted.push(numbers);
    }

    pub(crate) fn is_resending(&self) -> bool {
        !self.wanted.is_empty() || self.has_repeats()
    }

    fn has_repeats(&self) -> bool {
        self.again.iter().any(|again| !again.is_empty())
    }

    /// Forgets the entries that have been numbered anew.
    pub(crate) fn forget_from(&mut self, number: u32) {
        for (unsent, again) in self.new.iter_mut().zip(&mut self.again) {
            unsent.first.take_if(|entry| entry.number >= number);
            again.retain(|entry| entry.number < number);
        }
        self.wanted.clear();
    }

    /// As of the last [`Stream::read`].
    pub(crate) fn is_empty(&self, priority: Priority) -> bool {
        self.new[priority as usize].first.is_none() && self.again[priority as usize].is_empty()
    }

    /// The next payload. An ask goes behind what is sent again, so that its receipt can confirm that.
    pub(crate) fn oldest(
        &mut self,
        priority: Priority,
        now: Duration,
    ) -> Result<Option<(Offer, Vec<u8>)>> {
        if let Some(entry) = self.again[priority as usize].first() {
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
        let first = self.new[priority as usize].first.as_ref();
        let Some(entry) = first.filter(|_| !is_held) else {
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
        if entry.is_urgent
            && let Ok([Item::CommandResult(_)]) = payload::decode(&entry.contents).as_deref()
        {
            sealed.extend(&entry.contents);
        }
        Ok(sealed)
    }

    /// Notes that an item is acknowledged, and says how many readings it has delivered for the first time.
    pub(crate) fn delivered(&mut self, priority: Priority, offer: Offer) -> usize {
        let (unsent, again) = (
            &mut self.new[priority as usize],
            &mut self.again[priority as usize],
        );
        if let Offer::Again(number) = offer
            && again.first().is_some_and(|entry| entry.number == number)
        {
            again.remove(0);
        }
        let is_offered = |entry: &mut Entry| matches!(offer, Offer::New(n) if n == entry.number);
        let Some(entry) = unsent.first.take_if(is_offered) else {
            return 0;
        };
        unsent.from = entry.number + 1;
        self.note_sent();
        let items = payload::decode(&entry.contents).unwrap_or_default();
        let is_reading = |item: &&Item| matches!(item, Item::Reading(_));
        items.iter().filter(is_reading).count()
    }

    fn note_sent(&mut self) {
        self.progress.sent = self.new[0].from.min(self.new[1].from);
    }
}
