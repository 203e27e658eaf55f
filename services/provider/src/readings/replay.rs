//! What may have changed since a cursor, for a reader that the live stream has left behind.
//! The store does not say when a reading was written, so whatever may be new is given.

use std::collections::BTreeSet;

use gridseal_api::paging::{self, MAX_SIZE, Page};
use gridseal_api::v1::{
    AlarmKind, MeterReadings, ReplayReadingsRequest, ReplayReadingsResponse, VoidedRange,
};
use gridseal_api::{Result, time};
use gridseal_runtime::directory::METERS;
use gridseal_store::{Span, Txn, key, name_in};

use super::block::Position;
use super::corrections::Corrections;
use super::select::Selection;
use super::{Storage, Stored};
use crate::activity::ACTIVITY;
use crate::alarms;

/// In seconds. A reading is received before its cursor is drawn, and replicas' clocks differ.
const MARGIN: u64 = 3600;
/// Writers wait for a page, so it looks at no more than these.
const MAX_METERS: usize = 32;
const MAX_READINGS: usize = 32_768;

pub(super) fn page(
    txn: &Txn,
    storage: &'static dyn Storage,
    request: &ReplayReadingsRequest,
) -> Result<ReplayReadingsResponse> {
    // A cursor is the time of storing, in microseconds.
    let since = (request.after / 1_000_000).min(time::now());
    let mut replay = Replay {
        since: since.saturating_sub(MARGIN),
        page: ReplayReadingsResponse::default(),
        room: MAX_SIZE as usize,
        looked_at: 0,
    };
    // A token is the name of a meter that is done, or a key with the last position that is.
    let resume = Page::parse(0, &request.page_token)?.resume;
    let resume = resume.unwrap_or_default();
    let (span, mut after) = match name_in(&resume) {
        name if name == resume => (Span::all().after(name), None),
        name => {
            let position = Position::ending(&resume).ok_or_else(paging::bad_token)?;
            (Span::all().from(name), Some((name, position)))
        }
    };
    let meters = names(txn, span)?;
    for name in &meters {
        let meter = String::from_utf8_lossy(name);
        let begun = after.take().filter(|(begun, _)| *begun == name.as_slice());
        let selection = Selection {
            after: begun.map(|(_, position)| position),
            ..Selection::new(storage, meter.to_string(), 0..u64::MAX)
        };
        if let Some(last) = replay.add(txn, selection)? {
            replay.page.next_page_token = paging::token(&key(&meter, last.to_bytes()));
            return Ok(replay.page);
        }
    }
    if let Some(last) = meters.get(MAX_METERS - 1) {
        replay.page.next_page_token = paging::token(last);
    }
    Ok(replay.page)
}

/// The first meters of `span` that may have readings: present customers, and those once heard from.
fn names(txn: &Txn, span: Span) -> Result<Vec<Vec<u8>>> {
    let present = txn.scan(&METERS, span.clone(), MAX_METERS)?;
    let heard = txn.scan(&ACTIVITY, span, MAX_METERS)?;
    let mut names = BTreeSet::from_iter(present.into_iter().map(|(name, _)| name));
    names.extend(heard.into_iter().map(|(name, _)| name));
    Ok(names.into_iter().take(MAX_METERS).collect())
}

struct Replay {
    since: u64,
    page: ReplayReadingsResponse,
    /// For how many more readings.
    room: usize,
    looked_at: usize,
}

impl Replay {
    /// Adds one meter's news. If the page fills, returns the last position that it covers.
    fn add(&mut self, txn: &Txn, mut selection: Selection) -> Result<Option<Position>> {
        let meter = selection.meter.clone();
        let mut voids = Corrections::load(txn, &meter)?.voids;
        voids.retain(|void| {
            let changed = void.undo_time.or(void.create_time);
            changed.is_some_and(|at| time::seconds(&at) >= self.since)
        });
        if selection.after.is_none() {
            let standing = voids.iter().filter(|void| void.undo_time.is_none());
            self.page.voids.extend(standing.map(|void| VoidedRange {
                meter: meter.clone(),
                range: void.range,
            }));
        }
        // An undone void and a payload that is read at last both store readings as received long ago.
        let gives_all =
            !voids.is_empty() || alarms::may_have(txn, &meter, AlarmKind::UnreadablePayload)?;

        // A new reading can change whether the next one is marked as restarted.
        let mut follows_news = selection.after.is_some();
        let (mut readings, mut stopped_at) = (Vec::new(), None);
        while stopped_at.is_none() {
            let next = selection.page(txn, MAX_SIZE as usize)?;
            for stored in &next {
                let is_news = gives_all || self.may_be_new(stored);
                if is_news || follows_news {
                    readings.push(stored.message());
                    self.room -= 1;
                }
                (follows_news, selection.after) = (is_news, Some(Position::of(stored)));
                self.looked_at += 1;
                if self.room == 0 || self.looked_at == MAX_READINGS {
                    stopped_at = selection.after;
                    break;
                }
            }
            if next.len() < MAX_SIZE as usize {
                break;
            }
        }
        if !readings.is_empty() {
            self.page.meters.push(MeterReadings { meter, readings });
        }
        Ok(stopped_at)
    }

    /// An unsealed reading has its station's time of receipt, and may have waited there for any time.
    fn may_be_new(&self, stored: &Stored) -> bool {
        !stored.is_sealed() || stored.confirmed_at >= self.since || stored.reading.restarted
    }
}
