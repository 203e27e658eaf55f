//! The way out of the outbox for a meter that seals: through the journal, and on until a receipt.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use gridseal_api::v1::{MeterSeries, SeriesCount};
use gridseal_delivery::{Finding, Priority};
use gridseal_protocol::payload::{CommandResult, Uplink};
use gridseal_protocol::seal::{Notice, Receipt, SeriesKey};
use gridseal_protocol::{PublicKey, Serial};

use super::Settings;
use super::stream::{Offer, Stream};
use crate::commands::MAX_REMEMBERED;
use crate::enrolment::Enrolment;
use crate::outbox::{self, Outbox};

/// So many items can wait for a former provider without holding up the present one.
const MAX_WAITING_IN_FORMER_SERIES: usize = 16_384;

/// What the courier must be told of an acknowledged payload, or of a receipt.
#[derive(Default)]
pub(super) struct News {
    /// Those that the payload has delivered.
    pub(super) readings: usize,
    pub(super) has_asked: bool,
    pub(super) doubts_profile: bool,
    pub(super) doubts_station: bool,
}

pub(super) struct Sealer {
    outbox: Outbox,
    /// What its keys were made from.
    profile: (Vec<MeterSeries>, Option<Serial>),
    streams: Vec<Stream>,
    /// By [`Priority`], what [`Sealer::oldest`] last gave and of which series. It is `None` for a refusal.
    offered: [Option<(u64, Offer)>; 2],
    /// For commands whose signature is wrong. Only the station is told, since it may have made them up.
    refusals: VecDeque<Vec<u8>>,
    /// Yet to be journalled, each in its series.
    notices: Vec<(u64, Notice)>,
}

impl Sealer {
    /// Makes the journal follow the profile. There is no sealer unless that has a series.
    pub(super) async fn open(
        outbox: &Outbox,
        enrolment: &Enrolment,
        settings: &Settings,
    ) -> Result<Option<Self>> {
        let profile = &enrolment.profile.series;
        let (listed, limit) = (profile.clone(), u64::from(settings.journal_mib) << 20);
        (outbox.change_journal(move |txn, journal| journal.follow(txn, &listed, limit))).await?;
        let (credential, volumes) = (enrolment.credential()?, outbox.journal()?.volumes);
        let mut streams = Vec::new();
        for series in profile {
            if let Some(volume) = volumes.iter().find(|volume| volume.series == series.id) {
                let provider = PublicKey::from_bytes(&series.provider_key)?;
                let key = SeriesKey::for_meter(&credential, &provider, series.id);
                streams.push(Stream::new(volume, key, series.dropped, settings));
            }
        }
        Ok((!streams.is_empty()).then(|| Self {
            outbox: outbox.clone(),
            profile: (profile.clone(), enrolment.serial()),
            streams,
            offered: [None; 2],
            refusals: VecDeque::new(),
            notices: Vec::new(),
        }))
    }

    /// Whether its keys and series are still those of `enrolment`.
    pub(super) fn fits(&self, enrolment: &Enrolment) -> bool {
        self.profile.0 == enrolment.profile.series && self.profile.1 == enrolment.serial()
    }

    /// Numbers what can leave now, and reads it.
    pub(super) async fn prepare(&mut self) -> Result<()> {
        loop {
            let (has_urgent, takes_readings) = self.read()?;
            if !has_urgent && !takes_readings && self.notices.is_empty() {
                return Ok(());
            }
            let notices = std::mem::take(&mut self.notices);
            let numbered = self.outbox.change_journal(move |txn, journal| {
                for (series, notice) in &notices {
                    journal.add_notice(txn, *series, notice)?;
                }
                let repeated = journal.take_urgent(txn)?;
                if takes_readings {
                    journal.take_readings(txn)?;
                }
                Ok(repeated)
            });
            for (series, number) in numbered.await? {
                if let Some(stream) = self.streams.iter_mut().find(|it| it.series == series) {
                    stream.resend(number..number + 1);
                }
            }
        }
    }

    /// Reads the journal. Says whether urgent payloads wait in the outbox, and whether readings that
    /// can leave do.
    fn read(&mut self) -> Result<(bool, bool)> {
        let Self {
            outbox,
            streams,
            notices,
            ..
        } = self;
        outbox.store.peek(|txn| {
            let journal = crate::journal::Journal::load(txn, &outbox.progress)?;
            for (stream, volume) in streams.iter_mut().zip(&journal.volumes) {
                let gone = stream.read(txn, volume)?.into_iter();
                notices.extend(gone.map(|numbers| (stream.series, Notice::Gone(numbers))));
                outbox.progress.set(stream.series, stream.progress);
            }
            let waits = |priority| outbox::queue(priority).count(txn).map(|count| count > 0);
            let is_idle = streams.iter().all(|it| match it.is_present {
                true => it.is_empty(Priority::Bulk),
                false => it.waiting() < MAX_WAITING_IN_FORMER_SERIES,
            });
            let could_leave = is_idle && waits(Priority::Bulk)?;
            let has_room = could_leave && journal.has_room(txn)?;
            if let Some(present) = streams.last_mut().filter(|_| could_leave && !has_room) {
                present.follow_up.ask_unless_waiting();
            }
            Ok((waits(Priority::Urgent)?, has_room))
        })
    }

    pub(super) fn oldest(&mut self, priority: Priority, now: Duration) -> Result<Option<Vec<u8>>> {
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
            .front()
            .filter(|_| priority == Priority::Urgent);
        Ok(refusal.cloned())
    }

    /// Notes that the last payload is acknowledged.
    pub(super) fn delivered(&mut self, priority: Priority, now: Duration) -> News {
        let mut news = News::default();
        let Some((series, offer)) = self.offered[priority as usize].take() else {
            self.refusals.pop_front();
            return news;
        };
        for stream in self.streams.iter_mut().filter(|it| it.series == series) {
            news.readings = stream.delivered(priority, offer);
            self.outbox.progress.set(series, stream.progress);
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
            if news.doubts_station && !std::mem::replace(&mut stream.is_overdue, true) {
                tracing::warn!("the station takes sealed items, and no receipt confirms them");
                self.notices.push((series, Notice::Overdue));
            }
        }
        news
    }

    /// Acts on what an ack has brought as a receipt.
    pub(super) async fn receive(&mut self, bytes: &[u8], now: Duration) -> Result<News> {
        let mut news = News::default();
        for stream in &mut self.streams {
            let series = stream.series;
            news.doubts_profile |=
                stream.follow_up.expects_receipt() && bytes == Receipt::blank(series);
            let Ok(receipt) = stream.key.read_receipt(bytes) else {
                continue;
            };
            let finding =
                (stream.follow_up).receive(&receipt, stream.used_before, now, &mut rand::rng());
            match finding {
                Finding::Outdated => continue,
                Finding::RolledBack => {
                    tracing::warn!(
                        "the store has gone back in time; its latest items get new numbers"
                    );
                    let next = receipt.tally.next();
                    (self
                        .outbox
                        .change_journal(move |txn, journal| journal.renumber(txn, series, next)))
                    .await?;
                    stream.forget_from(stream.progress.confirmed);
                    stream.used_before = next;
                }
                Finding::Resend(gaps) => {
                    stream.progress.confirmed = receipt.tally.complete_before();
                    stream.is_overdue &= receipt.tally.gaps().next().is_some();
                    if !gaps.is_empty() && !stream.is_resending() {
                        let items: usize = gaps.iter().map(ExactSizeIterator::len).sum();
                        tracing::info!(items, "sending again what the provider lacks");
                        gaps.into_iter().for_each(|gap| stream.resend(gap));
                    }
                }
            }
            if !stream.follow_up.expects_receipt() && stream.first_asked_at.is_some() {
                stream.hold = Duration::ZERO;
            }
            stream.progress.counter = receipt.counter;
            self.outbox.progress.set(series, stream.progress);
        }
        Ok(news)
    }

    pub(super) fn expects_receipt(&self) -> bool {
        self.streams.iter().any(|it| it.follow_up.expects_receipt())
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.streams.iter().any(|stream| stream.is_overdue)
    }

    /// The station that it has lost may have lost items too.
    pub(super) fn note_new_session(&mut self) {
        for stream in &mut self.streams {
            stream.follow_up.ask_now();
        }
    }

    /// Before a stop, has what is unconfirmed asked about, unless the last ask is still unanswered.
    pub(super) fn ask_about_the_rest(&mut self) {
        for stream in &mut self.streams {
            if stream.progress.confirmed < stream.progress.sent {
                stream.follow_up.ask_unless_waiting();
            }
        }
    }

    pub(super) fn refuse_command(&mut self, refusal: &CommandResult) {
        let mut uplink = Uplink::new();
        if self.refusals.len() < MAX_REMEMBERED && uplink.push_result(refusal) {
            self.refusals.push_back(uplink.as_bytes().to_vec());
        }
    }

    pub(super) fn is_empty(&self, priority: Priority) -> Result<bool> {
        let queued = (self.outbox.store).peek(|txn| outbox::queue(priority).count(txn))?;
        Ok(queued == 0 && self.streams.iter().all(|it| it.is_empty(priority)))
    }

    /// For the registry, which tells former providers how much to expect.
    pub(super) fn counts(&self) -> Result<Vec<SeriesCount>> {
        let volumes = self.outbox.journal()?.volumes;
        let ended = volumes.iter().filter(|volume| !volume.is_present());
        let count = |volume: &crate::journal::Volume| SeriesCount {
            series: volume.series,
            items: volume.next,
        };
        Ok(ended.map(count).collect())
    }

    /// Stores its progress.
    pub(super) async fn close(&self) -> Result<()> {
        self.outbox.change_journal(|_, _| Ok(())).await
    }
}
