//! Listens for every protocol at once.

use crate::corroboration::Corroboration;
use crate::dlms::Dlms;
use crate::modbus::Transcript;
use crate::sml::Sml;
use crate::text::Text;
use crate::tic::Tic;
use crate::{Settings, Telegram};

/// The most that one telegram may take, with all of its segments.
pub(crate) const MAX_TELEGRAM: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    P1,
    Iec62056,
    Dlms,
    Sml,
    Tic,
    Modbus,
}

/// Where in the input a frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// From 1.
    Line(u64),
    /// From 0.
    Byte(u64),
}

/// Bytes that were surely a meter's. Mere noise is passed over in silence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Heard {
    pub protocol: Protocol,
    pub place: Place,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Telegram(Telegram),
    /// A good frame that has other things than energy.
    NoEnergy,
    /// An encrypted frame, and no key was given.
    NoKey,
    /// An encrypted frame that the keys do not open, with what to check.
    WrongKey(&'static str),
    /// A frame that has its start and its end, and why it cannot be used.
    Unusable(String),
    /// Part of a frame, and what is wrong with it.
    Damaged(String),
}

impl Content {
    pub(crate) fn of(outcome: Result<Telegram, String>) -> Self {
        match outcome {
            Ok(telegram) if telegram.registers.is_empty() && telegram.attached.is_empty() => {
                Self::NoEnergy
            }
            Ok(telegram) => Self::Telegram(telegram),
            Err(why) => Self::Unusable(why),
        }
    }

    pub(crate) fn too_long() -> Self {
        Self::Damaged(format!(
            "it is longer than the limit of {} KiB",
            MAX_TELEGRAM / 1024
        ))
    }

    /// Whether a frame came through from start to end, which shows that the line is set right.
    pub fn is_whole(&self) -> bool {
        !matches!(self, Self::Damaged(_))
    }
}

/// Why no more bytes come for now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Silence {
    Pause,
    End,
}

/// Finds the frames of one protocol.
pub(crate) trait Listener: Send {
    fn push(&mut self, bytes: &[u8], heard: &mut Vec<Heard>);

    /// Gives up waiting for the rest of a frame, as far as `silence` calls for that.
    fn fall_silent(&mut self, silence: Silence, heard: &mut Vec<Heard>);
}

/// Hears seven bits with even parity on a line that is set to eight bits without.
struct EvenParity<L>(L);

impl<L: Listener> Listener for EvenParity<L> {
    fn push(&mut self, bytes: &[u8], heard: &mut Vec<Heard>) {
        // A terminal driver, too, gives a NUL for a byte whose parity is wrong.
        let checked = |byte: &u8| {
            if byte.count_ones().is_multiple_of(2) {
                byte & 0x7f
            } else {
                0
            }
        };
        self.0
            .push(&bytes.iter().map(checked).collect::<Vec<_>>(), heard);
    }

    fn fall_silent(&mut self, silence: Silence, heard: &mut Vec<Heard>) {
        self.0.fall_silent(silence, heard);
    }
}

/// Turns a port's bytes into telegrams, in bounded memory, however the bytes are cut into pieces.
pub struct Decoder {
    listeners: [Box<dyn Listener>; 7],
    corroboration: Corroboration,
    noise: usize,
}

impl Decoder {
    pub fn new(settings: &Settings) -> Self {
        Self {
            listeners: [
                Box::new(Text::new(settings)),
                Box::new(EvenParity(Text::new(settings))),
                Box::new(Tic::default()),
                Box::new(EvenParity(Tic::default())),
                Box::new(Dlms::new(settings)),
                Box::new(Sml::new(settings)),
                Box::new(Transcript::new(settings)),
            ],
            corroboration: Corroboration::default(),
            noise: 0,
        }
    }

    pub fn push(&mut self, bytes: &[u8]) -> Vec<Heard> {
        self.noise = self.noise.saturating_add(bytes.len());
        self.gather(|listener, heard| listener.push(bytes, heard))
    }

    /// Gives what was waiting for more bytes, when the meter has fallen silent for a while.
    pub fn pause(&mut self) -> Vec<Heard> {
        self.fall_silent(Silence::Pause)
    }

    /// Gives what is left at the end of the input.
    pub fn finish(&mut self) -> Vec<Heard> {
        self.fall_silent(Silence::End)
    }

    /// How many bytes were pushed since the last piece that completed a whole frame.
    pub fn noise(&self) -> usize {
        self.noise
    }

    fn fall_silent(&mut self, silence: Silence) -> Vec<Heard> {
        let mut heard = self.gather(|listener, heard| listener.fall_silent(silence, heard));
        self.corroboration.fall_silent(silence, &mut heard);
        heard
    }

    fn gather(&mut self, ask: impl Fn(&mut dyn Listener, &mut Vec<Heard>)) -> Vec<Heard> {
        let (mut found, mut heard) = (Vec::new(), Vec::new());
        for listener in &mut self.listeners {
            ask(listener.as_mut(), &mut found);
        }
        for one in found {
            if one.content.is_whole() {
                self.noise = 0;
            }
            self.corroboration.push(one, &mut heard);
        }
        heard
    }
}
