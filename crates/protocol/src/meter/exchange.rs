//! One question to the station at a time: sending it, repeating it, and taking its answer.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;

use rand_core::CryptoRng;

use super::{Ack, Cargo, Client, EARLIEST, Event, Stage, Timing};
use crate::curve::Backend;
use crate::exchange::Exchange;
use crate::payload::{self, DownMessage, Incoming, MAX_UPLINK, Outgoing};
use crate::record::{RecordKeys, SentRecord};
use crate::suite::Initiator;
use crate::time::Ask;
use crate::{Error, Now};

/// A session whose keys are `K`: [`RecordKeys`] between records, a [`SentRecord`] during one.
pub(super) struct Session<K = RecordKeys> {
    pub(super) keys: K,
    /// In unix seconds.
    pub(super) ends: u64,
    pub(super) incoming: Incoming,
}

/// Boxed, since every move of it would take more of a microcontroller's stack.
pub(super) type Asked<B> = Box<Exchange<Question<B>>>;

pub(super) enum Question<B: Backend> {
    Time(Ask),
    Handshake(Initiator<B>),
    Record(Session<SentRecord>),
    /// A record that tells the limit on acks, and holds none of the cargo.
    Limit(Session<SentRecord>),
}

impl<B: Backend> Question<B> {
    pub(super) fn stage(&self) -> Stage {
        match self {
            Self::Time(_) => Stage::Time,
            Self::Handshake(_) => Stage::Handshake,
            Self::Record(_) | Self::Limit(_) => Stage::Record,
        }
    }

    fn frame(&self) -> &[u8] {
        match self {
            Self::Time(ask) => ask.frame(),
            Self::Handshake(initiator) => initiator.frame(),
            Self::Record(session) | Self::Limit(session) => session.keys.frame(),
        }
    }
}

impl<B: Backend> Client<B> {
    /// The frame to send now, if one is due. Call it after every other call that changes the client.
    pub fn poll_transmit(&mut self, now: Now, rng: &mut impl CryptoRng) -> Option<Vec<u8>> {
        if self.deadline()? > now.monotonic {
            return None;
        }
        let mut exchange = match self.exchange.take() {
            None => Box::new(Exchange::new(self.begin(now, rng)?, now)),
            Some(exchange) if exchange.has_attempts_left(&self.timing) => {
                self.refresh(exchange, now, rng)
            }
            Some(unanswered) => {
                let stage = unanswered.question.stage();
                self.give_up(unanswered, now);
                Box::new(Exchange::new(self.fall_back(stage, now, rng), now))
            }
        };
        let timing = Timing {
            first_wait: self.timing.first_wait.max(self.round_trip() * 2),
            ..self.timing
        };
        exchange.note_sent(&timing, self.fallbacks, now, rng);
        Some(self.exchange.insert(exchange).question.frame().to_vec())
    }

    fn begin(&mut self, now: Now, rng: &mut impl CryptoRng) -> Option<Question<B>> {
        if core::mem::take(&mut self.doubts_clock) && self.session.is_some() {
            return Some(self.connect(false, now, rng));
        }
        let time = self.time(now);
        let Some(Session {
            keys,
            ends,
            incoming,
        }) = self.session.take().filter(|session| time < session.ends)
        else {
            let trust_clock =
                core::mem::take(&mut self.asked_time) || self.profile.is_plausible(time);
            return Some(self.connect(trust_clock, now, rng));
        };
        let seal = |payload: &[u8]| Session {
            keys: keys.seal(payload),
            ends,
            incoming,
        };
        if let Some(len) = self.ack_limit.filter(|_| !self.has_told_limit) {
            // This message takes the place of any that the station has part of.
            self.rewind_cargo();
            let part = next_part(&mut Outgoing::ack_limit(len));
            return Some(Question::Limit(seal(&part)));
        }
        Some(Question::Record(match self.cargo.as_mut()? {
            Cargo::Payload(payload) => seal(payload),
            Cargo::Message(message) => seal(&next_part(message)),
        }))
    }

    /// A new handshake, or a new time ask. The ask needs no back end, so it also stands in for a
    /// handshake that the back end failed to start.
    fn connect(&self, trust_clock: bool, now: Now, rng: &mut impl CryptoRng) -> Question<B> {
        let profile = &self.profile;
        if trust_clock && let Ok(initiator) = Initiator::new(profile, self.time(now), rng) {
            return Question::Handshake(initiator);
        }
        Question::Time(Ask::new(&profile.neighbourhood, &profile.station_time, rng))
    }

    /// Replaces a question whose answer could no longer come in time.
    fn refresh(&mut self, exchange: Asked<B>, now: Now, rng: &mut impl CryptoRng) -> Asked<B> {
        let stage = exchange.question.stage();
        let lifetime = match stage {
            Stage::Time => self.timing.time_answer_within,
            Stage::Handshake => Duration::from_secs(self.timing.window.into()),
            Stage::Record => Duration::MAX,
        };
        if exchange.age(now) <= lifetime / 2 {
            return exchange;
        }
        let reworded = exchange.reworded(self.connect(stage == Stage::Handshake, now, rng), now);
        self.give_up(exchange, now);
        Box::new(reworded)
    }

    /// Stops repeating a question, and goes on listening for its answer unless an older one is awaited.
    fn give_up(&mut self, exchange: Asked<B>, now: Now) {
        self.forget_outdated(now);
        let stage = exchange.question.stage();
        let mut older = self.given_up.iter();
        if stage != Stage::Record && !older.any(|older| older.question.stage() == stage) {
            self.given_up.reserve_exact(1);
            self.given_up.push(exchange);
        }
    }

    fn forget_outdated(&mut self, now: Now) {
        let time = self.latest_time_answer();
        let reply = Duration::from_secs(self.timing.window.into());
        self.given_up.retain(|exchange| match exchange.question {
            Question::Time(_) => exchange.age(now) <= time,
            _ => exchange.age(now) <= reply,
        });
    }

    fn latest_time_answer(&self) -> Duration {
        self.timing.time_answer_within.saturating_mul(3)
    }

    fn fall_back(&mut self, from: Stage, now: Now, rng: &mut impl CryptoRng) -> Question<B> {
        self.fallbacks = self.fallbacks.saturating_add(1);
        let trust_clock = from != Stage::Handshake && self.time(now) >= EARLIEST;
        self.connect(trust_clock, now, rng)
    }

    /// Takes a frame from the station. An error means that it was ignored and nothing changed,
    /// which is normal for duplicates and for other meters' frames on a shared line.
    pub fn receive(&mut self, frame: &[u8], now: Now) -> Result<Event, Error> {
        self.forget_outdated(now);
        let mut exchange =
            (self.exchange.take()).ok_or(Error::OutOfTurn("no answer is awaited"))?;
        let mut given_up = core::mem::take(&mut self.given_up);
        let event = self
            .take_answer(&mut exchange, frame, now)
            .or_else(|error| {
                let mut older = given_up.iter_mut();
                let late = older.find_map(|older| self.take_answer(older, frame, now).ok());
                late.ok_or(error)
            });
        if event.is_err() {
            (self.exchange, self.given_up) = (Some(exchange), given_up);
        }
        event
    }

    fn take_answer(
        &mut self,
        exchange: &mut Exchange<Question<B>>,
        frame: &[u8],
        now: Now,
    ) -> Result<Event, Error> {
        let (time, age) = (self.time(now), exchange.age(now));
        let event = match &mut exchange.question {
            Question::Time(ask) => self.take_time(ask.open(frame)?, age, now)?,
            Question::Handshake(initiator) => {
                if time >= self.profile.station_until() {
                    return Err(Error::Expired("the station's certificate"));
                }
                let key = initiator.finish(&self.profile, frame, time, self.timing.window)?;
                self.open_session(RecordKeys::derive(&key), time);
                Event::Connected
            }
            Question::Record(session) => {
                let ack = self.take_ack(session, frame)?;
                self.cargo
                    .take_if(|cargo| !matches!(cargo, Cargo::Message(rest) if !rest.is_sent()));
                let complete = self.is_idle();
                Event::Acknowledged(Ack { complete, ..ack })
            }
            Question::Limit(session) => {
                let ack = self.take_ack(session, frame)?;
                self.has_told_limit = true;
                Event::Acknowledged(ack)
            }
        };
        if let Some(took) = exchange.took(now) {
            self.round_trip.note(took);
        }
        Ok(event)
    }

    /// The station read its clock at some moment of the ask's `age`. However much of that the answer
    /// was held back, the meter's clock ends up no more than `time_answer_within` behind.
    fn take_time(&mut self, told: u64, age: Duration, now: Now) -> Result<Event, Error> {
        if age > self.latest_time_answer() {
            return Err(Error::Expired("the time answer"));
        }
        let excess = age.saturating_sub(self.timing.time_answer_within);
        let excess = excess.as_secs() + u64::from(excess.subsec_nanos() > 0);
        let possible = told.saturating_add(excess)..=told.saturating_add(age.as_secs());
        let own = self.time(now);
        let time = Some(own).filter(|own| possible.contains(own));
        self.clock.set(time.unwrap_or(*possible.start()), now);
        self.asked_time = true;
        Ok(Event::TimeLearned {
            step: self.time(now).wrapping_sub(own) as i64,
        })
    }

    /// Goes on to the session's next keys. What it gives is not `complete`.
    fn take_ack(&mut self, sent: &mut Session<SentRecord>, frame: &[u8]) -> Result<Ack, Error> {
        let (mut payload, keys) = sent.keys.open_ack(frame)?;
        let (ends, mut incoming) = (sent.ends, core::mem::take(&mut sent.incoming));
        let message = incoming.absorb(&payload);
        if let Some(message) = &message {
            payload::put_receipt_of(message, &mut payload);
        }
        self.session = Some(Session {
            keys,
            ends,
            incoming,
        });
        self.fallbacks = 0;
        Ok(Ack {
            complete: false,
            message: message.and_then(DownMessage::decode),
            more_waiting: payload::more_waiting(&payload),
            payload,
        })
    }

    fn open_session(&mut self, keys: RecordKeys, time: u64) {
        let lifetime = self.timing.session_lifetime.as_secs().max(1);
        let ends = self
            .profile
            .session_end(time)
            .min(time.saturating_add(lifetime));
        self.session = Some(Session {
            keys,
            ends,
            incoming: Incoming::default(),
        });
        self.has_told_limit = false;
        self.rewind_cargo();
    }

    fn rewind_cargo(&mut self) {
        if let Some(Cargo::Message(message)) = &mut self.cargo {
            message.rewind();
        }
    }
}

fn next_part(message: &mut Outgoing) -> Vec<u8> {
    let mut payload = Vec::new();
    message.put_next_part(&mut payload, MAX_UPLINK);
    payload
}
