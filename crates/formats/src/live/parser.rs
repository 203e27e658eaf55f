//! Feeds an input's bytes to the decoders, and what they hear to the sampler.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read};
use std::time::Instant;

use gridseal_ports::{Content, Decoder, Heard, Place, Protocol, Telegram};
use gridseal_protocol::reading::Quantity;

use super::sampler::Sampler;
use super::{LiveContext, Obstacle, options};
use crate::reader::Progress;
use crate::sink::Sink;
use crate::{Amounts, Error, Event, Format, Problem, ProblemKind, ReadOptions};

/// An input that goes this long without a whole frame is no meter's port, or is set up wrongly.
const MAX_NOISE_KIB: usize = 256;

/// The parser of every live format.
pub(crate) struct Live<R> {
    input: R,
    decoder: Decoder,
    heard: VecDeque<Heard>,
    /// What follows once all that was heard is dealt with.
    next: Next,
    sampler: Sampler,
    started: Instant,
    /// None once there has been a telegram.
    obstacle: Option<Obstacle>,
    told: Option<Obstacle>,
    has_dropped: bool,
}

enum Next {
    Read,
    Pause,
    End(Result<Progress, Error>),
}

impl<R: Read> Live<R> {
    pub(crate) fn new(input: R, options: &ReadOptions, context: LiveContext) -> Self {
        Self {
            input,
            decoder: Decoder::new(&options::settings(options)),
            heard: VecDeque::new(),
            next: Next::Read,
            sampler: Sampler::new(&options.live, context),
            started: Instant::now(),
            obstacle: Some(Obstacle::NoBytes),
            told: None,
            has_dropped: false,
        }
    }

    /// Sets `format` to the one that the frames show.
    pub(crate) fn step(&mut self, sink: &mut Sink, format: &mut Format) -> Result<Progress, Error> {
        if let Some(heard) = self.heard.pop_front() {
            if heard.content.is_whole() || self.obstacle.is_some() {
                *format = heard.protocol.into();
            }
            self.hear(heard, sink);
            return Ok(Progress::More);
        }
        let next = std::mem::replace(&mut self.next, Next::Read);
        self.tell_obstacle(matches!(next, Next::End(_)), sink);
        match next {
            Next::Read if sink.events.is_empty() => self.read(),
            Next::Read => {}
            Next::Pause => self.sampler.flush(sink),
            // A port that is unplugged ends in an error, and its last telegram counts all the same.
            Next::End(outcome) => {
                self.sampler.flush(sink);
                return outcome;
            }
        }
        Ok(Progress::More)
    }

    fn read(&mut self) {
        if self.decoder.noise() > MAX_NOISE_KIB << 10 {
            return self.next = Next::End(Err(Error::Limit(format!(
                "bytes, but no frames within the limit of {MAX_NOISE_KIB} KiB; check the port's speed and parity"
            ))));
        }
        let mut chunk = [0; 1024];
        let heard;
        (heard, self.next) = match self.input.read(&mut chunk) {
            Ok(0) => (self.decoder.finish(), Next::End(Ok(Progress::Done))),
            Ok(length) => {
                self.come_as_far_as(Obstacle::NoFrames);
                (self.decoder.push(&chunk[..length]), Next::Read)
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => return,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                (self.decoder.pause(), Next::Pause)
            }
            Err(error) => (self.decoder.finish(), Next::End(Err(error.into()))),
        };
        self.heard.extend(heard);
    }

    fn hear(&mut self, heard: Heard, sink: &mut Sink) {
        let why = match heard.content {
            Content::Telegram(telegram) => return self.sample(heard.protocol, telegram, sink),
            Content::NoEnergy => return self.come_as_far_as(Obstacle::NoEnergy),
            Content::NoKey => self.locked_out(Obstacle::NoKey),
            Content::WrongKey(advice) => self.locked_out(Obstacle::WrongKey(advice)),
            Content::Unusable(why) => {
                self.has_dropped = true;
                why
            }
            Content::Damaged(why) => why,
        };
        sink.problem(match heard.place {
            Place::Line(line) => Problem::new(
                ProblemKind::DroppedTelegram,
                line,
                format!("telegram dropped: {why}"),
            ),
            Place::Byte(byte) => Problem::new(
                ProblemKind::DroppedFrame,
                byte,
                format!("frame dropped: {why}"),
            ),
        });
    }

    fn sample(&mut self, protocol: Protocol, telegram: Telegram, sink: &mut Sink) {
        self.obstacle = None;
        if !sink.selects(telegram.id.as_deref().unwrap_or("")) {
            return sink.notice("telegrams of a meter that --select does not name are left out");
        }
        telegram
            .assumptions
            .iter()
            .for_each(|assumption| sink.notice(assumption));
        sink.tally.telegram(Amounts::new(telegram.time, |quantity| {
            total(protocol, &telegram, quantity)
        }));
        self.sampler.push(telegram, sink);
    }

    fn locked_out(&mut self, obstacle: Obstacle) -> String {
        self.come_as_far_as(obstacle);
        obstacle.to_string()
    }

    fn come_as_far_as(&mut self, obstacle: Obstacle) {
        self.obstacle = self.obstacle.map(|so_far| so_far.max(obstacle));
    }

    /// Where whole frames were dropped, their problems tell more.
    fn tell_obstacle(&mut self, is_end: bool, sink: &mut Sink) {
        let is_due = |obstacle: &Obstacle| match obstacle {
            Obstacle::NoKey | Obstacle::WrongKey(_) => true,
            _ => !self.has_dropped && (is_end || self.started.elapsed() >= Obstacle::PATIENCE),
        };
        if let Some(obstacle) = self.obstacle.filter(is_due)
            && self.told.replace(obstacle) != Some(obstacle)
        {
            sink.events.push_back(Event::Obstacle(obstacle));
        }
    }
}

/// The meter's own total of `quantity`, or else the sum of its tariffs. P1 has every tariff or
/// none, so there they come first.
fn total(protocol: Protocol, telegram: &Telegram, quantity: Quantity) -> Option<u128> {
    let attached = telegram
        .attached
        .iter()
        .map(|meter| (&meter.channel, &meter.value));
    let all = telegram.registers.iter().chain(attached);
    let own = all.filter(|(channel, _)| channel.device == 0 && channel.quantity == quantity);
    let sum = |of_tariffs: bool| {
        let values = own
            .clone()
            .filter(|(channel, _)| (channel.tariff != 0) == of_tariffs);
        values
            .map(|(_, value)| u128::from(*value))
            .reduce(|a, b| a + b)
    };
    sum(true)
        .filter(|sum| protocol == Protocol::P1 && *sum > 0)
        .or(sum(false))
        .or(sum(true))
}
