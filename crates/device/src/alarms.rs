//! Alarms from before the device knows the time. They get the time at which it learns it, and
//! several of one kind count as one.

use gridseal_engine::{Engine, Result};
use gridseal_protocol::payload::{Alarm, AlarmKind};

use crate::storage::UNDATED_ALARMS;
use crate::{Flash, Log};

pub(crate) fn keep_undated(log: &mut Log<impl Flash>, kind: AlarmKind) -> Result<()> {
    match log.get(UNDATED_ALARMS, &[kind.0])? {
        Some(time) if time.is_empty() => Ok(()),
        _ => log.keep(UNDATED_ALARMS, &[kind.0], Some(&[])),
    }
}

/// Hands them to the engine.
pub(crate) fn release(engine: &mut Engine<Log<impl Flash>>, now: u32) -> Result<()> {
    while let Some((key, time)) = engine.storage().first(UNDATED_ALARMS, &[])? {
        // The time is stored first, so that a cut brings the same alarm again and not a second one.
        let Ok(time) = time.try_into().map(u32::from_be_bytes) else {
            (engine.storage()).keep(UNDATED_ALARMS, &key, Some(&now.to_be_bytes()))?;
            continue;
        };
        if let [kind] = key[..] {
            let kind = AlarmKind(kind);
            engine.add_alarm(Alarm { time, kind })?;
        }
        engine.storage().keep(UNDATED_ALARMS, &key, None)?;
    }
    Ok(())
}
