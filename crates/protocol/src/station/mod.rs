//! The station's side of meter sessions.
//!
//! A [`Station`] is meant to sit behind one lock, and does only cheap work:
//!
//! | [`Station::receive`] gives | Without the lock | Then, with it |
//! |---|---|---|
//! | [`Received::Resend`] | send the bytes | |
//! | [`Received::Record`] | make the payload durable | [`Station::acknowledge`] or [`Station::abandon`] |
//! | [`Received::Handshake`] | [`HandshakeJob::run`] | [`Station::admit`] |
//! | [`Received::Time`] | [`TimeJob::run`] | |
//! | a [`Refusal`] | count it, and stay silent | |

mod handshakes;
mod job;
mod limits;
mod records;
mod save;
mod sessions;

use alloc::sync::Arc;
use alloc::vec::Vec;

pub use job::{Failure, Handshake, HandshakeJob, TimeJob};
pub use limits::Limits;
pub use records::{Downlink, Extras, Record, Ticket};
pub use sessions::SessionInfo;

use self::handshakes::{Endings, TimeBudget};
use self::sessions::{Phase, Sessions};
use crate::answers::Answers;
use crate::curve::Backend;
use crate::frame::FrameKind;
use crate::record::Locator;
pub use crate::suite::{DirectoryEntry, MeterKey, Refusal, StationKeys};
use crate::{Handle, Now};

/// What to do with a frame.
#[must_use]
pub enum Received<B: Backend> {
    /// It was answered before: send these bytes again.
    Resend(Vec<u8>),
    /// An authentic record.
    Record(Record),
    /// A `start` that deserves curve work.
    Handshake(HandshakeJob<B>),
    /// A time ask that deserves curve work.
    Time(TimeJob<B>),
}

/// How full a station's tables are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Occupancy {
    /// Sessions whose first record has opened.
    pub live_sessions: usize,
    /// Sessions that wait for their first record.
    pub pending_sessions: usize,
    /// Remembered handshakes.
    pub replay_entries: usize,
    /// Acks kept for retransmitted records.
    pub stored_acks: usize,
}

/// Every session of one station, and the rules that all suites share.
pub struct Station<B: Backend> {
    keys: Arc<StationKeys<B>>,
    limits: Limits,
    sessions: Sessions,
    /// By ephemeral point, with deadlines in unix seconds.
    replies: Answers<[u8; 32]>,
    /// By locator, with deadlines in monotonic milliseconds.
    acks: Answers<Locator>,
    time_budget: TimeBudget,
    endings: Endings,
    next_session: u64,
}

impl<B: Backend> Station<B> {
    /// A station with no sessions.
    pub fn new(keys: impl Into<Arc<StationKeys<B>>>, limits: Limits) -> Self {
        Self {
            keys: keys.into(),
            limits,
            sessions: Sessions::default(),
            replies: Answers::default(),
            acks: Answers::default(),
            time_budget: TimeBudget::default(),
            endings: Endings::default(),
            next_session: 0,
        }
    }

    /// Uses other keys from now on. Sessions go on.
    pub fn set_keys(&mut self, keys: impl Into<Arc<StationKeys<B>>>) {
        self.keys = keys.into();
    }

    /// Sorts out one frame, with no curve operation. A refused frame changes no session.
    pub fn receive(&mut self, frame: &[u8], now: Now) -> Result<Received<B>, Refusal> {
        self.sweep(now);
        match FrameKind::of(frame) {
            Some(FrameKind::Record) => self.receive_record(frame, now),
            Some(FrameKind::Start(suite)) => self.receive_start(suite, frame, now),
            Some(FrameKind::TimeAsk) => self.receive_time_ask(frame, now),
            _ => Err(Refusal::Malformed),
        }
    }

    /// Drops what has expired, at a cost in proportion to that alone.
    ///
    /// Every frame does this too. Call it about once a second, so that an idle station forgets
    /// its keys on time and the next frame does not pay for it all.
    pub fn sweep(&mut self, now: Now) {
        self.sessions.sweep(now.unix);
        self.replies.sweep(now.unix);
        self.acks.sweep(now.millis());
        self.endings.sweep(now.millis());
    }

    /// Ends a meter's sessions, and says how many there were. Change the directory first: its
    /// handshake jobs that are already under way will then not be admitted either.
    pub fn end_sessions(&mut self, handle: Handle) -> usize {
        self.endings.end(handle);
        let ids: Vec<_> = self.sessions.of(handle).map(|(id, _)| id).collect();
        ids.iter().for_each(|id| self.sessions.remove(*id));
        ids.len()
    }

    /// Ends every session that `doomed` picks, as after [`Station::restore`] or a new revocation
    /// list. It visits all sessions, and no handshake job that is under way will be admitted.
    pub fn end_sessions_where(&mut self, mut doomed: impl FnMut(&SessionInfo) -> bool) -> usize {
        self.endings.end_all();
        let picked = self
            .sessions
            .iter()
            .filter(|(_, session)| doomed(&session.info));
        let ids: Vec<_> = picked.map(|(id, _)| id).collect();
        ids.iter().for_each(|id| self.sessions.remove(*id));
        ids.len()
    }

    /// A meter's live session.
    pub fn live_session(&self, handle: Handle) -> Option<&SessionInfo> {
        let mut sessions = self.sessions.of(handle).map(|(_, session)| session);
        sessions
            .find(|session| session.phase != Phase::Pending)
            .map(|session| &session.info)
    }

    /// How full the tables are.
    pub fn occupancy(&self) -> Occupancy {
        Occupancy {
            live_sessions: self.sessions.len() - self.sessions.pending(),
            pending_sessions: self.sessions.pending(),
            replay_entries: self.replies.len(),
            stored_acks: self.acks.len(),
        }
    }
}
