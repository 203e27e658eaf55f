//! One question to the station at a time: sending it, repeating it, and taking its answer.

use alloc::vec::Vec;
use core::time::Duration;

use rand_core::CryptoRng;

use super::{Ack, Cargo, Client, EARLIEST, Event, Stage};
use crate::curve::Backend;
use crate::exchange::Exchange;
use crate::payload::{self, DownMessage, Incoming, MAX_UPLINK};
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

pub(super) enum Question<B: Backend> {
    Time(Ask),
    Handshake(Initiator<B>),
    Record(Session<SentRecord>),
}

impl<B: Backend> Question<B> {
    pub(super) fn stage(&self) -> Stage {
        match self {
            Self::Time(_) => Stage::Time,
            Self::Handshake(_) => Stage::Handshake,
            Self::Record(_) => Stage::Record,
        }
    }

    fn frame(&self) -> &[u8] {
        match self {
            Self::Time(ask) => ask.frame(),
            Self::Handshake(initiator) => initiator.frame(),
            Self::Record(session) => session.keys.frame(),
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
            None => Exchange::new(self.begin(now, rng)?, now),
            Some(exchange) if exchange.has_attempts_left(&self.timing) => {
                self.refresh(exchange, now, rng)
            }
            Some(unanswered) => {
                Exchange::new(self.fall_back(unanswered.question.stage(), now, rng), now)
            }
        };
        exchange.note_sent(&self.timing, self.fallbacks, now, rng);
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
        let keys = match self.cargo.as_mut()? {
            Cargo::Payload(payload) => keys.seal(payload),
            Cargo::Message(message) => {
                let mut payload = Vec::new();
                message.put_next_part(&mut payload, MAX_UPLINK);
                keys.seal(&payload)
            }
        };
        Some(Question::Record(Session {
            keys,
            ends,
            incoming,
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
    fn refresh(
        &self,
        exchange: Exchange<Question<B>>,
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Exchange<Question<B>> {
        let stage = exchange.question.stage();
        let lifetime = match stage {
            Stage::Time => self.timing.time_answer_within,
            Stage::Handshake => Duration::from_secs(self.timing.window.into()),
            Stage::Record => Duration::MAX,
        };
        if exchange.age(now) <= lifetime / 2 {
            return exchange;
        }
        exchange.reworded(self.connect(stage == Stage::Handshake, now, rng), now)
    }

    fn fall_back(&mut self, from: Stage, now: Now, rng: &mut impl CryptoRng) -> Question<B> {
        self.fallbacks = self.fallbacks.saturating_add(1);
        let trust_clock = from != Stage::Handshake && self.time(now) >= EARLIEST;
        self.connect(trust_clock, now, rng)
    }

    /// Takes a frame from the station. An error means that it was ignored and nothing changed,
    /// which is normal for duplicates and for other meters' frames on a shared line.
    pub fn receive(&mut self, frame: &[u8], now: Now) -> Result<Event, Error> {
        let time = self.time(now);
        let exchange = self
            .exchange
            .as_mut()
            .ok_or(Error::OutOfTurn("no answer is awaited"))?;
        let age = exchange.age(now);
        let event = match &mut exchange.question {
            Question::Time(ask) => {
                let told = ask.open(frame)?;
                if age > self.timing.time_answer_within {
                    return Err(Error::Expired("the time answer"));
                }
                self.clock.set(told, now);
                self.asked_time = true;
                Event::TimeLearned {
                    step: self.time(now).wrapping_sub(time) as i64,
                }
            }
            Question::Handshake(initiator) => {
                if time >= self.profile.station_until() {
                    return Err(Error::Expired("the station's certificate"));
                }
                let key = initiator.finish(&self.profile, frame, time, self.timing.window)?;
                self.open_session(RecordKeys::derive(&key), time);
                Event::Connected
            }
            Question::Record(session) => {
                let (payload, keys) = session.keys.open_ack(frame)?;
                let (ends, mut incoming) = (session.ends, core::mem::take(&mut session.incoming));
                let message = incoming.absorb(&payload).and_then(DownMessage::decode);
                self.session = Some(Session {
                    keys,
                    ends,
                    incoming,
                });
                self.fallbacks = 0;
                self.cargo
                    .take_if(|cargo| !matches!(cargo, Cargo::Message(rest) if !rest.is_sent()));
                let (complete, more_waiting) = (self.is_idle(), payload::more_waiting(&payload));
                Event::Acknowledged(Ack {
                    complete,
                    message,
                    more_waiting,
                    payload,
                })
            }
        };
        self.exchange = None;
        Ok(event)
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
        if let Some(Cargo::Message(message)) = &mut self.cargo {
            message.rewind();
        }
    }
}
