//! The checks before and after a job's curve work.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;

use super::job::Arrival;
use super::limits::hold;
use super::sessions::{Phase, Session};
use super::{Handshake, HandshakeJob, Received, Refusal, Station, TimeJob};
use crate::answers::{Answer, fingerprint};
use crate::clock::{lead, leaves_window};
use crate::curve::Backend;
use crate::frame::FrameKind;
use crate::suite::{Parsed, passes_filter};
use crate::{Handle, Now, Purpose, Suite, time};

/// How long a job may take from arrival to admission.
const JOB_MILLIS: u64 = 60_000;
/// One recorded ask, replayed, must not spend everyone's budget.
const ANSWERS_PER_ASK_PER_SECOND: u8 = 4;

impl<B: Backend> Station<B> {
    pub(super) fn receive_start(
        &mut self,
        suite: Suite,
        frame: &[u8],
        now: Now,
    ) -> Result<Received<B>, Refusal> {
        let start = Parsed::new(frame, FrameKind::Start(suite))?;
        if !passes_filter(suite, self.keys.neighbourhood(), frame) {
            return Err(Refusal::Filter);
        }
        let deadline = now.millis().saturating_add(JOB_MILLIS);
        let arrival = Arrival {
            point: *start.point,
            time: *start.time,
            fingerprint: fingerprint(frame),
            sequence: self.endings.begin(deadline),
            deadline,
        };
        if let Some(reply) = self.screen(&arrival, now)? {
            return Ok(Received::Resend(reply));
        }
        if self
            .keys
            .usable(Purpose::Suite(suite), now.unix)
            .next()
            .is_none()
        {
            return Err(Refusal::SuiteNotServed);
        }
        let (keys, frame) = (self.keys.clone(), frame.to_vec());
        Ok(Received::Handshake(HandshakeJob {
            keys,
            suite,
            frame,
            arrival,
        }))
    }

    /// The window, replay and room. Gives the stored reply if this very `start` has one.
    fn screen(&mut self, start: &Arrival, now: Now) -> Result<Option<Vec<u8>>, Refusal> {
        Refusal::check_time(&start.time, now.unix, self.limits.window)?;
        if let Some(reply) = self
            .replies
            .repeat(&start.point, &start.fingerprint, None)?
        {
            return Ok(Some(reply));
        }
        if self.replies.len() >= self.limits.replay_entries
            || self.sessions.len() >= self.limits.sessions
        {
            return Err(Refusal::Full);
        }
        Ok(None)
    }

    /// Makes a pending session, and gives the reply to send.
    ///
    /// If another copy of the same `start` was admitted meanwhile, its reply is given instead and
    /// nothing changes.
    pub fn admit(&mut self, handshake: Handshake, now: Now) -> Result<Vec<u8>, Refusal> {
        let Handshake {
            arrival,
            info,
            ends,
            record_keys,
            reply,
        } = handshake;
        self.sweep(now);
        if now.millis() >= arrival.deadline {
            return Err(Refusal::Stale);
        }
        if self.endings.came_after(arrival.sequence, info.handle) {
            return Err(Refusal::SessionEnded);
        }
        if let Some(reply) = self.screen(&arrival, now)? {
            return Ok(reply);
        }
        if self.replies.held_by(info.handle) >= self.limits.replay_entries_per_meter {
            return Err(Refusal::Quota);
        }

        let answer = Answer::new(info.handle, arrival.fingerprint, &reply);
        let forget = leaves_window(&arrival.time, now.unix, self.limits.window);
        self.replies.insert(arrival.point, answer, forget);
        self.make_room_for_pending(info.handle);
        let after = |lifetime: core::time::Duration| now.unix.saturating_add(lifetime.as_secs());
        let ends = ends.min(after(self.limits.session_lifetime));
        // A start looks old after a slow link. If its clock is merely behind, little is lost.
        let round_trip = (-2 * lead(&arrival.time, now.unix)).clamp(0, u8::MAX.into()) as u8;
        let session = Session {
            info,
            record_keys,
            phase: Phase::Pending,
            busy: false,
            deadline: ends.min(after(hold(self.limits.pending_lifetime, round_trip))),
            ends,
            transfers: None,
            round_trip,
            ack_limit: None,
        };
        self.sessions
            .insert((info.handle, self.next_session), session);
        self.next_session += 1;
        Ok(reply)
    }

    fn make_room_for_pending(&mut self, handle: Handle) {
        let pending = self
            .sessions
            .of(handle)
            .filter(|(_, session)| session.phase == Phase::Pending);
        let pending: Vec<_> = pending.map(|(id, _)| id).collect();
        let excess = (pending.len() + 1).saturating_sub(self.limits.pending_per_meter);
        pending
            .into_iter()
            .take(excess)
            .for_each(|id| self.sessions.remove(id));
    }

    pub(super) fn receive_time_ask(
        &mut self,
        frame: &[u8],
        now: Now,
    ) -> Result<Received<B>, Refusal> {
        let (credential, point) = self
            .keys
            .usable(Purpose::Time, now.unix)
            .map(|key| key.certificate.serial())
            .find_map(|serial| {
                Some((
                    serial,
                    time::check_ask(self.keys.neighbourhood(), serial, frame)?,
                ))
            })
            .ok_or(Refusal::Filter)?;
        self.time_budget
            .spend(point, now, self.limits.time_asks_per_second)?;
        let keys = self.keys.clone();
        Ok(Received::Time(TimeJob {
            keys,
            credential,
            point,
        }))
    }
}

/// The time asks answered in the present second.
#[derive(Default)]
pub(super) struct TimeBudget {
    second: u64,
    spent: usize,
    by_point: BTreeMap<[u8; 32], u8>,
}

impl TimeBudget {
    fn spend(&mut self, point: [u8; 32], now: Now, budget: usize) -> Result<(), Refusal> {
        let second = now.monotonic.as_secs();
        if second > self.second {
            *self = Self {
                second,
                ..Self::default()
            };
        }
        if self.spent >= budget {
            return Err(Refusal::TimeBudget);
        }
        let answers = self.by_point.entry(point).or_default();
        if *answers >= ANSWERS_PER_ASK_PER_SECOND {
            return Err(Refusal::TimeBudget);
        }
        *answers += 1;
        self.spent += 1;
        Ok(())
    }
}

/// Keeps a job that read the directory before a revocation from being admitted after it.
#[derive(Default)]
pub(super) struct Endings {
    /// The sequence number of the latest job, and when it can no longer be admitted.
    latest: (u64, u64),
    /// For each meter, the last job that came before its ending.
    by_meter: BTreeMap<Handle, u64>,
    everyone: u64,
    queue: VecDeque<(Handle, (u64, u64))>,
}

impl Endings {
    fn begin(&mut self, deadline: u64) -> u64 {
        self.latest = (self.latest.0 + 1, self.latest.1.max(deadline));
        self.latest.0
    }

    pub(super) fn end(&mut self, handle: Handle) {
        if self.by_meter.insert(handle, self.latest.0) != Some(self.latest.0) {
            self.queue.push_back((handle, self.latest));
        }
    }

    pub(super) fn end_all(&mut self) {
        self.everyone = self.latest.0;
    }

    fn came_after(&self, job: u64, handle: Handle) -> bool {
        job <= self.everyone || self.by_meter.get(&handle).is_some_and(|last| job <= *last)
    }

    pub(super) fn sweep(&mut self, now: u64) {
        while let Some(&(handle, (last, deadline))) = self.queue.front()
            && deadline <= now
        {
            self.queue.pop_front();
            if self.by_meter.get(&handle) == Some(&last) {
                self.by_meter.remove(&handle);
            }
        }
    }
}
