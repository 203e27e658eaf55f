//! The way out of the outbox for a meter that seals: through the journal, and on until a receipt.

use alloc::vec::Vec;
use core::time::Duration;

use gridseal_delivery::{Finding, Priority};
use gridseal_protocol::payload::{CommandResult, Uplink};
use gridseal_protocol::seal::{Notice, Receipt, SeriesKey};
use gridseal_protocol::{Credential, PublicKey};
use rand_core::Rng;

use crate::event::Events;
use crate::journal::{Journal, Volume};
use crate::messages::{MeterSeries, SeriesCount};
use crate::stream::{Offer, Stream};
use crate::{Config, Event, Limits, Marks, Result, Storage, Tables, queue};

/// So many items can wait for a former provider without holding up the present one.
const MAX_WAITING_IN_FORMER_SERIES: u32 = 16_384;

/// What the courier must be told of an acknowledged payload, or of a receipt.
#[derive(Default)]
pub(crate) struct News {
    /// Those that the payload has delivered.
    pub(crate) readings: usize,
    pub(crate) has_asked: bool,
    pub(crate) doubts_profile: bool,
    pub(crate) doubts_station: bool,
}

pub(crate) struct Sealer {
    limits: Limits,
    streams: Vec<Stream>,
    /// By [`Priority`], what [`Sealer::oldest`] last gave and of which series. It is `None` for a refusal.
    offered: [Option<(u64, Offer)>; 2],
    /// For commands whose signature is wrong. Only the station is told, since it may have made them up.
    refusals: Vec<Vec<u8>>,
    /// Yet to be journalled, each in its series.
    notices: Vec<(u64, Notice)>,
}

impl Sealer {
    /// Makes the journal follow the profile. There is no sealer unless that has a series.
    pub(crate) fn open(
        storage: &mut impl Storage,
        profile: &[MeterSeries],
        credential: &Credential,
        config: &Config,
    ) -> Result<Option<Self>> {
        let (listed, limits) = (profile.to_vec(), config.limits);
        let volumes =
            Journal::change(storage, Marks::default(), limits, move |tables, journal| {
                journal.follow(tables, &listed, limits.journal_bytes)?;
                Ok(journal.volumes.clone())
            })?;
        let mut streams = Vec::with_capacity(volumes.len());
        for series in profile {
            if let Some(volume) = volumes.iter().find(|volume| volume.series == series.id) {
                let provider = PublicKey::from_bytes(&series.provider_key)?;
                let key = SeriesKey::for_meter(credential, &provider, series.id);
                streams.push(Stream::new(volume, key, series.dropped, config));
            }
        }
        Ok((!streams.is_empty()).then(|| Self {
            limits,
            streams,
            offered: [None; 2],
            refusals: Vec::new(),
            notices: Vec::new(),
        }))
    }

    pub(crate) fn marks(&self) -> Marks {
        let progress = self.streams.iter().map(|it| (it.series, it.progress));
        Marks {
            progress: progress.collect(),
            ..Marks::default()
        }
    }

    /// Numbers what can leave now, and reads it.
    pub(crate) fn prepare(&mut self, storage: &mut impl Storage) -> Result<()> {
        loop {
            let (has_urgent, takes_readings) = storage.read(|tables| self.read(tables))?;
            if !has_urgent && !takes_readings && self.notices.is_empty() {
                return Ok(());
            }
            let notices = self.notices.clone();
            let number = move |tables: &mut dyn Tables, journal: &mut Journal| {
                for (series, notice) in &notices {
                    journal.add_notice(tables, *series, notice)?;
                }
                let repeated = journal.take_urgent(tables)?;
                if takes_readings {
                    journal.take_readings(tables)?;
                }
                Ok(repeated)
            };
            for (series, number) in Journal::change(storage, self.marks(), self.limits, number)? {
                if let Some(stream) = self.streams.iter_mut().find(|it| it.series == series) {
                    stream.resend(number..number + 1);
                }
            }
            self.notices.clear();
        }
    }

    /// Reads the journal. Says whether urgent payloads wait in the outbox, and whether readings that
    /// can leave do.
    fn read(&mut self, tables: &mut dyn Tables) -> Result<(bool, bool)> {
        let (journal, mut is_idle) = (Journal::view(tables, &self.marks())?, true);
        for (stream, volume) in self.streams.iter_mut().zip(&journal.volumes) {
            stream.read(tables, volume, self.limits.page, &mut self.notices)?;
            is_idle &= match stream.is_present {
                true => stream.is_empty(Priority::Bulk),
                false => {
                    volume.next.saturating_sub(stream.progress.sent) < MAX_WAITING_IN_FORMER_SERIES
                }
            };
        }
        let could_leave = is_idle && !queue::extent(tables, Priority::Bulk)?.is_empty();
        let has_room = could_leave && journal.has_room(tables)?;
        if let Some(present) = self.streams.last_mut().filter(|_| could_leave && !has_room) {
            present.follow_up.ask_unless_waiting();
        }
        let has_urgent = !queue::extent(tables, Priority::Urgent)?.is_empty();
        Ok((has_urgent, has_room))
    }

    pub(crate) fn oldest(&mut self, priority: Priority, now: Duration) -> Result<Option<Vec<u8>>> {
        self.offered[priority as usize] = None;
        // The present series goes first, since a former provider may be refusing for good.
        for stream in self.streams.iter_mut().rev() {
            if let Some((offer, payload)) = stream.oldest(priority, now)? {
                self.offered[priority as usize] = Some((stream.series, offer));
                return Ok(Some(payload));
            }
        }
        let refusal = self
            .refusals
            .first()
            .filter(|_| priority == Priority::Urgent);
        Ok(refusal.cloned())
    }

    /// Notes that the last payload is acknowledged.
    pub(crate) fn delivered(
        &mut self,
        priority: Priority,
        now: Duration,
        events: &mut Events,
    ) -> News {
        let mut news = News::default();
        let Some((series, offer)) = self.offered[priority as usize].take() else {
            if !self.refusals.is_empty() {
                self.refusals.remove(0);
            }
            return news;
        };
        for stream in self.streams.iter_mut().filter(|it| it.series == series) {
            news.readings = stream.delivered(priority, offer);
            if let Offer::Ask(number) = offer {
                news.has_asked = true;
                let is_overdue = stream.follow_up.note_ask(number, now);
                let is_first = stream.first_asked_at.is_none();
                stream.first_asked_at.get_or_insert(now);
                // A former provider may have closed down, and only the registry can say what then.
                let lacks_some = !stream.is_present && stream.progress.confirmed < number;
                news.doubts_profile = is_overdue || (is_first && lacks_some);
                news.doubts_station = is_overdue && stream.is_present;
            }
            if news.doubts_station && !core::mem::replace(&mut stream.is_overdue, true) {
                events.push(Event::ReceiptsOverdue);
                self.notices.push((series, Notice::Overdue));
            }
        }
        news
    }

    /// Acts on what an ack has brought as a receipt.
    pub(crate) fn receive(
        &mut self,
        bytes: &[u8],
        now: Duration,
        storage: &mut impl Storage,
        events: &mut Events,
        rng: &mut impl Rng,
    ) -> Result<News> {
        let (mut news, marks) = (News::default(), self.marks());
        for stream in &mut self.streams {
            let series = stream.series;
            news.doubts_profile |=
                stream.follow_up.expects_receipt() && bytes == Receipt::blank(series);
            let Ok(receipt) = stream.key.read_receipt(bytes) else {
                continue;
            };
            match (stream.follow_up).receive(&receipt, stream.used_before, now, rng) {
                Finding::Outdated => continue,
                Finding::RolledBack => {
                    events.push(Event::RolledBack);
                    let next = receipt.tally.next();
                    Journal::change(storage, marks.clone(), self.limits, move |tables, it| {
                        it.renumber(tables, series, next)
                    })?;
                    stream.forget_from(stream.progress.confirmed);
                    stream.used_before = next;
                }
                Finding::Resend(gaps) => {
                    stream.progress.confirmed = receipt.tally.complete_before();
                    stream.is_overdue &= receipt.tally.gaps().next().is_some();
                    if !gaps.is_empty() && !stream.is_resending() {
                        let items = gaps.iter().map(ExactSizeIterator::len).sum();
                        events.push(Event::Resending { items });
                        gaps.into_iter().for_each(|gap| stream.resend(gap));
                    }
                }
            }
            if !stream.follow_up.expects_receipt() && stream.first_asked_at.is_some() {
                stream.hold = Duration::ZERO;
            }
            stream.progress.counter = receipt.counter;
        }
        Ok(news)
    }

    pub(crate) fn expects_receipt(&self) -> bool {
        self.streams.iter().any(|it| it.follow_up.expects_receipt())
    }

    pub(crate) fn is_overdue(&self) -> bool {
        self.streams.iter().any(|stream| stream.is_overdue)
    }

    /// The station that it has lost may have lost items too.
    pub(crate) fn note_new_session(&mut self) {
        for stream in &mut self.streams {
            stream.follow_up.ask_now();
        }
    }

    pub(crate) fn ask_about_the_rest(&mut self) {
        for stream in &mut self.streams {
            if stream.progress.confirmed < stream.progress.sent {
                stream.follow_up.ask_unless_waiting();
            }
        }
    }

    pub(crate) fn refuse_command(&mut self, refusal: &CommandResult) {
        let mut uplink = Uplink::new();
        if self.refusals.len() < self.limits.results && uplink.push_result(refusal) {
            self.refusals.push(uplink.as_bytes().to_vec());
        }
    }

    pub(crate) fn is_empty(&mut self, tables: &mut dyn Tables, priority: Priority) -> Result<bool> {
        self.read(tables)?;
        let is_queued = !queue::extent(tables, priority)?.is_empty();
        Ok(!is_queued && self.streams.iter().all(|it| it.is_empty(priority)))
    }

    /// Stores its progress.
    pub(crate) fn close(&self, storage: &mut impl Storage) -> Result<()> {
        Journal::change(storage, self.marks(), self.limits, |_, _| Ok(()))
    }
}

/// For the registry, which tells former providers how much to expect.
pub(crate) fn counts(tables: &mut dyn Tables) -> Result<Vec<SeriesCount>> {
    let volumes = Journal::view(tables, &Marks::default())?.volumes;
    let ended = volumes.iter().filter(|volume| !volume.is_present());
    let count = |volume: &Volume| SeriesCount {
        series: volume.series,
        items: volume.next,
    };
    Ok(ended.map(count).collect())
}
