//! The session table, indexed by meter, by next locator and by deadline.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use crate::payload::{Incoming, Outgoing};
use crate::record::{Locator, RecordKeys};
use crate::{Handle, Serial, Suite};

/// What a session's handshake established.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionInfo {
    /// The meter.
    pub handle: Handle,
    /// Its suite.
    pub suite: Suite,
    /// The certificate that the meter used.
    pub meter_serial: Serial,
    /// The station's certificate that the meter knows.
    pub station_serial: Serial,
    /// The meter's certificate had expired, and was admitted by the caller's grace.
    pub in_grace: bool,
}

/// A meter, and a number that rises with each handshake.
pub(super) type SessionId = (Handle, u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// No record has opened.
    Pending = 0,
    /// The first record has opened, and has not been acknowledged.
    Promoted = 1,
    Established = 2,
}

/// Messages under way. Most sessions have none, so it lives behind a pointer.
#[derive(Default)]
pub(super) struct Transfers {
    pub(super) incoming: Incoming,
    /// With the caller's tag. It stays, fully sent, until the next record confirms it.
    pub(super) outgoing: Option<(u64, Outgoing)>,
}

pub(super) struct Session {
    pub(super) info: SessionInfo,
    pub(super) record_keys: RecordKeys,
    pub(super) phase: Phase,
    /// A record is open and waits for the caller.
    pub(super) busy: bool,
    /// When it is dropped, in unix seconds: `ends`, or sooner while it is pending.
    pub(super) deadline: u64,
    pub(super) ends: u64,
    pub(super) transfers: Option<Box<Transfers>>,
    /// In seconds, from the reply to the first record. Until that comes, it is a guess. It is not saved.
    pub(super) round_trip: u8,
    /// The longest ack that the meter wants.
    pub(super) ack_limit: Option<u8>,
}

#[derive(Default)]
pub(super) struct Sessions {
    /// Boxed, so that rebalancing leaves no copies of keys behind.
    by_id: BTreeMap<SessionId, Box<Session>>,
    by_locator: BTreeMap<Locator, SessionId>,
    by_deadline: BTreeSet<(u64, SessionId)>,
    pending: usize,
}

impl Sessions {
    pub(super) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(super) fn pending(&self) -> usize {
        self.pending
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (SessionId, &Session)> {
        self.by_id.iter().map(|(id, session)| (*id, &**session))
    }

    /// A meter's sessions, the oldest first.
    pub(super) fn of(&self, handle: Handle) -> impl Iterator<Item = (SessionId, &Session)> {
        let range = self.by_id.range((handle, 0)..=(handle, u64::MAX));
        range.map(|(id, session)| (*id, &**session))
    }

    pub(super) fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        self.by_id.get_mut(&id).map(|session| &mut **session)
    }

    pub(super) fn locate(&mut self, locator: Locator) -> Option<(SessionId, &mut Session)> {
        let id = *self.by_locator.get(&locator)?;
        Some((id, self.get_mut(id)?))
    }

    pub(super) fn insert(&mut self, id: SessionId, session: Session) {
        // Should two locators ever collide, the later session is unreachable and its meter
        // falls back to a handshake.
        self.by_locator
            .entry(session.record_keys.locator())
            .or_insert(id);
        self.by_deadline.insert((session.deadline, id));
        self.pending += usize::from(session.phase == Phase::Pending);
        self.by_id.insert(id, Box::new(session));
    }

    pub(super) fn remove(&mut self, id: SessionId) {
        let Some(session) = self.by_id.remove(&id) else {
            return;
        };
        if self.by_locator.get(&session.record_keys.locator()) == Some(&id) {
            self.by_locator.remove(&session.record_keys.locator());
        }
        self.by_deadline.remove(&(session.deadline, id));
        self.pending -= usize::from(session.phase == Phase::Pending);
    }

    /// Makes a pending session the live one, and drops the meter's older sessions.
    pub(super) fn promote(&mut self, id: SessionId) {
        let older: Vec<_> = self
            .of(id.0)
            .map(|(id, _)| id)
            .filter(|other| *other < id)
            .collect();
        older.into_iter().for_each(|other| self.remove(other));
        if let Some(session) = self.by_id.get_mut(&id) {
            self.by_deadline.remove(&(session.deadline, id));
            self.by_deadline.insert((session.ends, id));
            (session.phase, session.deadline) = (Phase::Promoted, session.ends);
            self.pending -= 1;
        }
    }

    /// Follows a session whose keys have advanced.
    pub(super) fn relocate(&mut self, id: SessionId, from: Locator, to: Locator) {
        self.by_locator.remove(&from);
        self.by_locator.entry(to).or_insert(id);
    }

    /// Drops what is due, touching nothing else.
    pub(super) fn sweep(&mut self, now: u64) {
        while let Some(&(deadline, id)) = self.by_deadline.first()
            && deadline <= now
        {
            self.by_deadline.pop_first();
            self.remove(id);
        }
    }
}
