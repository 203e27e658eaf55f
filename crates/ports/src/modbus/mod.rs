//! Modbus RTU and TCP, as far as reading registers goes.
//!
//! A Modbus meter speaks only when asked. A [`Round`] says what to ask, and the
//! [`Decoder`](crate::Decoder) reads the requests and their answers as a capture of the line has them.

mod frame;
mod map;
mod round;

pub use self::frame::{Answer, Framing, Query, Request};
pub use self::map::Map;
pub use self::round::{Round, Wanted};
use crate::decoder::{Listener, Silence};
use crate::window::{Look, Window};
use crate::{Content, Heard, Place, Protocol, Settings};

/// The address that meters have when they leave the factory.
pub const DEFAULT_UNIT: u8 = 1;

/// Finds each request that is directly followed by its answer.
pub(crate) struct Transcript {
    window: Window,
    meter: Meter,
}

struct Meter {
    unit: u8,
    round: Option<Round>,
}

impl Transcript {
    pub(crate) fn new(settings: &Settings) -> Self {
        let meter = Meter {
            unit: settings.modbus_unit.unwrap_or(DEFAULT_UNIT),
            round: settings.modbus.clone().map(Round::new),
        };
        Self {
            window: Window::default(),
            meter,
        }
    }
}

impl Listener for Transcript {
    fn push(&mut self, bytes: &[u8], heard: &mut Vec<Heard>) {
        self.window
            .push(bytes, |bytes, offset| self.meter.look(bytes, offset, heard));
    }

    fn fall_silent(&mut self, _: Silence, heard: &mut Vec<Heard>) {
        self.window
            .empty(|bytes, offset| self.meter.look(bytes, offset, heard));
    }
}

impl Meter {
    fn look(&mut self, bytes: &[u8], offset: u64, heard: &mut Vec<Heard>) -> Look {
        let (query, answer, length) = match frame::exchange(bytes) {
            Ok(exchange) => exchange,
            Err(look) => return look,
        };
        let content = match &mut self.round {
            None => Content::Unusable(
                "it is Modbus, whose registers need a map; pass --modbus MAP".into(),
            ),
            Some(_) if query.unit != self.unit => Content::NoEnergy,
            Some(round) => {
                round.hear(query.request, answer);
                round.finish().map_or(Content::NoEnergy, Content::of)
            }
        };
        heard.push(Heard {
            protocol: Protocol::Modbus,
            place: Place::Byte(offset),
            content,
        });
        Look::Advance(length)
    }
}
