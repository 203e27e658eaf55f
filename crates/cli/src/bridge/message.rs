//! What a bridge passes on. `docs/bridges.md` lists the fields, which are those of the command line.

use gridseal_api::v1::{Alarm, Command, Reading, VoidedRange};
use serde_json::{Map, Value, json};

use crate::{commands, output};

pub(super) struct Message {
    pub(super) kind: &'static str,
    pub(super) subject: Subject,
    pub(super) json: Value,
}

/// What a message is about, by name.
pub(super) enum Subject {
    Meter(String),
    Station(String),
}

impl Message {
    fn new(kind: &'static str, provider: &str, meter: &str, row: Value) -> Self {
        let head = [("type", kind), ("provider", provider), ("meter", meter)];
        let mut fields = Map::from_iter(head.map(|(name, text)| (name.to_owned(), text.into())));
        if let Value::Object(row) = row {
            fields.extend(row);
        }
        Self {
            kind,
            subject: Subject::Meter(meter.to_owned()),
            json: fields.into(),
        }
    }

    pub(super) fn reading(provider: &str, meter: &str, reading: &Reading) -> Self {
        Self::new("reading", provider, meter, commands::readings::row(reading))
    }

    pub(super) fn void(provider: &str, void: &VoidedRange) -> Self {
        let range = void.range.unwrap_or_default();
        let row = json!({ "from": output::time(range.start), "to": output::time(range.end) });
        Self::new("void", provider, &void.meter, row)
    }

    pub(super) fn alarm(provider: &str, alarm: &Alarm) -> Self {
        let row = commands::alarms::row(provider, alarm);
        let mut message = Self::new("alarm", provider, &alarm.meter, row);
        if alarm.meter.is_empty() {
            message.subject = Subject::Station(alarm.station.clone());
        }
        message
    }

    pub(super) fn result(provider: &str, command: &Command) -> Self {
        let row = commands::command::row(command);
        Self::new("command", provider, &command.meter, row)
    }
}
