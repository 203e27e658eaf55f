//! Alarms and command results.

use alloc::vec::Vec;

use crate::wire::Reader;
use crate::{Error, Serial};

/// What an alarm is about. Kinds that have no name here pass through as their number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AlarmKind(pub u8);

impl AlarmKind {
    /// The case was opened, or the measurement interfered with.
    pub const TAMPER: Self = Self(1);
    /// The supply failed.
    pub const POWER_LOST: Self = Self(2);
    /// The supply is back.
    pub const POWER_RESTORED: Self = Self(3);
    /// The meter's clock was stepped.
    pub const CLOCK_SET: Self = Self(4);
    /// A register went back, or its equipment was replaced.
    pub const REGISTER_RESET: Self = Self(5);
}

/// Something that happened at the meter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Alarm {
    /// When, in unix seconds.
    pub time: u32,
    /// What.
    pub kind: AlarmKind,
}

impl Alarm {
    pub(super) fn encode(&self) -> Vec<u8> {
        [&self.time.to_be_bytes()[..], &[self.kind.0]].concat()
    }

    pub(super) fn decode(body: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(body, "alarm");
        let alarm = Self {
            time: reader.u32()?,
            kind: AlarmKind(reader.u8()?),
        };
        reader.finish()?;
        Ok(alarm)
    }
}

/// What became of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Outcome {
    /// It was carried out.
    Executed = 1,
    /// It was tried, and is not known to have worked.
    Failed = 2,
    /// It arrived too late.
    Expired = 3,
    /// The meter would not try it.
    Refused = 4,
}

impl Outcome {
    /// The outcome whose discriminant is `code`.
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Executed, Self::Failed, Self::Expired, Self::Refused]
            .into_iter()
            .find(|outcome| *outcome as u8 == code)
    }
}

/// A meter's report on one command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CommandResult {
    /// The certificate that signed the command.
    pub signer: Serial,
    /// The command's number.
    pub number: u64,
    /// What became of it.
    pub outcome: Outcome,
    /// When, in unix seconds.
    pub time: u32,
}

impl CommandResult {
    pub(crate) const LEN: usize = 21;

    pub(crate) fn encode(&self) -> Vec<u8> {
        let (number, time) = (self.number.to_be_bytes(), self.time.to_be_bytes());
        [&self.signer.0[..], &number, &[self.outcome as u8], &time].concat()
    }

    pub(crate) fn decode(body: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(body, "command result");
        let result = Self {
            signer: Serial(*reader.array()?),
            number: reader.u64()?,
            outcome: Outcome::from_code(reader.u8()?).ok_or(reader.malformed())?,
            time: reader.u32()?,
        };
        reader.finish()?;
        Ok(result)
    }
}
