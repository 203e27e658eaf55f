//! Alarms, from their form in a frame to their form in the API.

use gridseal_protocol::payload;

use crate::time;
use crate::v1::{Alarm, AlarmKind};

impl Alarm {
    pub fn about(meter: &str, kind: AlarmKind, time: u64) -> Self {
        Self {
            kind: kind.into(),
            meter: meter.to_owned(),
            time: time::timestamp(time),
            ..Self::default()
        }
    }

    /// A meter cannot raise the kinds that are the system's to raise.
    pub fn from_meter(meter: &str, alarm: payload::Alarm) -> Self {
        let kind = match alarm.kind {
            payload::AlarmKind::TAMPER => AlarmKind::Tamper,
            payload::AlarmKind::POWER_LOST => AlarmKind::PowerLost,
            payload::AlarmKind::POWER_RESTORED => AlarmKind::PowerRestored,
            payload::AlarmKind::CLOCK_SET => AlarmKind::ClockSet,
            payload::AlarmKind::REGISTER_RESET => AlarmKind::RegisterReset,
            _ => AlarmKind::Unspecified,
        };
        let code = if kind == AlarmKind::Unspecified {
            alarm.kind.0.into()
        } else {
            0
        };
        Self {
            code,
            ..Self::about(meter, kind, alarm.time.into())
        }
    }
}
