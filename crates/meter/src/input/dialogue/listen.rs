//! Listens on one line after another until frames come, and asks when all is silent.

use std::io;
use std::time::{Duration, Instant};

use gridseal_formats::Format;
use gridseal_ports::{Decoder, Heard, Settings};

use super::Plan;
use super::readout::{self, Readout};
use crate::agent::Until;
use crate::input::line::Line;
use crate::input::port::Port;
use crate::input::tap::Outlet;

/// P1 and Swedish DLMS; SML, old P1 and standard Linky; M-Bus; Kamstrup and mode D; historic Linky;
/// and two that some operators choose.
const LINES: [Line; 7] = [
    Line::plain(115_200),
    Line::plain(9600),
    Line::even(2400),
    Line::plain(2400),
    Line::plain(1200),
    Line::even(9600),
    Line::even(115_200),
];
/// From the first byte on: enough for a whole telegram of a meter that sends every ten seconds.
const TRIAL: Duration = Duration::from_secs(13);
/// More than the longest telegram.
const MAX_NOISE: usize = 20 * 1024;
/// How long a silence lasts before the first request, and before each further one.
const FIRST_SILENCE: Duration = Duration::from_secs(3);
const SILENCE: Duration = Duration::from_secs(12);

/// Passes a port's bytes on, and notes whether they are frames.
pub(super) struct Ear<'a> {
    pub(super) port: &'a mut dyn Port,
    outlet: &'a mut dyn Outlet,
    decoder: Decoder,
    pub(super) frames: u64,
}

impl Ear<'_> {
    pub(super) fn receive(&mut self) -> io::Result<Vec<u8>> {
        let bytes = self.port.receive()?;
        self.outlet.pass(&bytes)?;
        self.frames += whole(&self.decoder.push(&bytes));
        Ok(bytes)
    }

    /// Counts a frame that was waiting for more bytes.
    pub(super) fn pause(&mut self) {
        self.frames += whole(&self.decoder.pause());
    }

    pub(super) fn since(&self, then: Instant) -> Duration {
        self.port.now() - then
    }

    pub(super) fn is_swamped(&self) -> bool {
        self.decoder.noise() > MAX_NOISE
    }

    pub(super) fn start_afresh(&mut self) {
        self.decoder = Decoder::new(&Settings::default());
    }

    /// Returns only when `line` is not worth more listening. One that has given frames is kept
    /// through any silence.
    fn listen(&mut self, line: Line, max_silence: Duration) -> io::Result<Verdict> {
        self.port.set_line(line)?;
        self.start_afresh();
        let (started, frames, mut first_byte) = (self.port.now(), self.frames, None);
        while !self.is_swamped() {
            if !self.receive()?.is_empty() {
                first_byte.get_or_insert(self.port.now());
            }
            match first_byte {
                _ if self.frames > frames => {}
                None if self.since(started) >= max_silence => return Ok(Verdict::Silence),
                Some(first) if self.since(first) >= TRIAL => {
                    self.pause();
                    if self.frames == frames {
                        break;
                    }
                }
                _ => {}
            }
        }
        Ok(Verdict::Noise)
    }
}

fn whole(heard: &[Heard]) -> u64 {
    heard.iter().filter(|one| one.content.is_whole()).count() as u64
}

#[derive(PartialEq)]
enum Verdict {
    Silence,
    Noise,
}

pub(super) fn listen(port: &mut dyn Port, plan: &Plan, outlet: &mut dyn Outlet) -> io::Result<()> {
    let mut ear = Ear {
        port,
        outlet,
        decoder: Decoder::new(&Settings::default()),
        frames: 0,
    };
    let given = plan.how.line();
    let (mut tried, mut unanswered) = (0, 0);
    let named = plan.how.read.input_format;
    let (may_ask, is_named) = (
        named.is_none_or(|format| format == Format::Iec62056),
        named == Some(Format::Iec62056),
    );
    let mut silence = match (may_ask, is_named || plan.how.iec_address.is_some()) {
        (false, _) => Duration::MAX,
        (true, false) => FIRST_SILENCE,
        (true, true) => Duration::ZERO,
    };
    loop {
        if ear.listen(given.unwrap_or(LINES[tried % LINES.len()]), silence)? == Verdict::Noise {
            tried += 1;
            // A stray byte must not keep a meter that waits from being asked.
            silence = silence.max(FIRST_SILENCE);
            continue;
        }
        let opening = given.unwrap_or(readout::OPENINGS[unanswered % readout::OPENINGS.len()]);
        let readout = readout::ask(&mut ear, opening, plan)?;
        let is_polled =
            readout == Readout::Acknowledged || readout == Readout::Unprompted && is_named;
        if is_polled && plan.until == Until::Delivered {
            return Ok(());
        }
        unanswered += usize::from(readout == Readout::Missing);
        silence = if readout == Readout::Missing {
            SILENCE
        } else {
            plan.period()
        };
    }
}
