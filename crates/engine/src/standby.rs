//! Remembers that the standby is in use, so that a restart need not wait for a dead station again.

use core::time::Duration;

use gridseal_delivery::USES_STANDBY;

use crate::event::Events;
use crate::{Event, Record, Result, Storage, protobuf};

/// In place of a time: the standby has yet to be tried.
const UNTRIED: u64 = 0;
/// A start that comes later than this tries the first station.
const LONGEST_STAY: Duration = Duration::from_secs(3600);

message! {
    /// It is stored while the standby is in use.
    struct InUse {
        /// A Unix time.
        1 => since: u64,
    }
}

pub(crate) struct Memory {
    /// Whether the standby is in use, if the record is up to date on that.
    is_at_standby: Option<bool>,
}

impl Memory {
    /// Also says for how long to stay at the standby, if the meter is to begin there. A record that
    /// cannot be read costs only some seconds, so it is no error.
    pub(crate) fn load(storage: &mut impl Storage, now: u64) -> (Self, Option<Duration>) {
        if !USES_STANDBY {
            return (
                Self {
                    is_at_standby: None,
                },
                None,
            );
        }
        let stored = storage.load(Record::Standby);
        let stored = stored.map(|bytes| bytes.map(|bytes| protobuf::decode(&bytes)));
        let (is_at_standby, stay) = match stored {
            Ok(None) => (Some(false), None),
            Ok(Some(Some(InUse { since: UNTRIED }))) => (None, Some(LONGEST_STAY)),
            Ok(Some(Some(InUse { since }))) => {
                let age = Duration::from_secs(now.abs_diff(since));
                let stay = LONGEST_STAY.checked_sub(age);
                (stay.map(|_| true), stay)
            }
            Ok(Some(None)) | Err(_) => (None, None),
        };
        (Self { is_at_standby }, stay)
    }

    /// A station has served the meter. Only a change is written.
    pub(crate) fn served(
        &mut self,
        standby: bool,
        now: u64,
        storage: &mut impl Storage,
        events: &mut Events,
    ) {
        if USES_STANDBY && self.is_at_standby.replace(standby) != Some(standby) {
            events.push(Event::ServedBy { standby });
            if let Err(error) = store(standby.then_some(now.max(UNTRIED + 1)), storage) {
                events.push(Event::StandbyNotStored(error));
            }
        }
    }
}

/// The meter stops while a station is in trouble, so the next run begins at the other. Runs
/// that are too short to fail over would otherwise never get there.
pub(crate) fn stopped_in_trouble(at_standby: bool, storage: &mut impl Storage) -> Result<()> {
    store((!at_standby).then_some(UNTRIED), storage)
}

fn store(since: Option<u64>, storage: &mut impl Storage) -> Result<()> {
    let record = since.map(|since| protobuf::encode(&InUse { since }).into());
    storage.save(Record::Standby, record)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MemoryStorage;

    fn stay(storage: &mut MemoryStorage, now: u64) -> Option<u64> {
        Memory::load(storage, now).1.map(|stay| stay.as_secs())
    }

    fn serve(storage: &mut MemoryStorage, started: u64, by_standby: bool, now: u64) {
        let (mut memory, _) = Memory::load(storage, started);
        memory.served(by_standby, now, storage, &mut Events::default());
    }

    #[test]
    fn a_start_is_at_the_standby_for_an_hour_and_after_a_run_that_ended_in_trouble() {
        let storage = &mut MemoryStorage::default();
        assert_eq!(stay(storage, 1000), None);
        stopped_in_trouble(false, storage).unwrap();
        assert_eq!(stay(storage, 90_000), Some(3600));

        serve(storage, 90_000, true, 90_000);
        serve(storage, 90_600, true, 90_600);
        assert_eq!(stay(storage, 90_600), Some(3000));
        assert_eq!(stay(storage, 94_000), None);
        serve(storage, 94_000, true, 94_015);
        assert_eq!(stay(storage, 94_015), Some(3600));
        serve(storage, 99_000, false, 99_000);
        assert_eq!(storage.load(Record::Standby), Ok(None));
    }
}
