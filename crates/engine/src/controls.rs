//! What commands have set.

use gridseal_protocol::command::Body;

use crate::{Error, Record, Result, Storage, protobuf};

message! {
    /// What commands have set. It outlives a restart, and whatever measures should follow it.
    #[derive(Copy, Debug, PartialEq, Eq)]
    pub struct Controls {
        1 => pub disconnected: bool,
        2 => pub load_limit_watts: Option<u32>,
        /// In seconds.
        3 => pub report_interval: Option<u32>,
        /// How often an immediate report has been asked for.
        4 => pub reads_asked: u64,
    }
}

impl Controls {
    pub fn load(storage: &mut impl Storage) -> Result<Self> {
        let stored = storage.load(Record::Controls)?.unwrap_or_default();
        protobuf::decode(&stored).ok_or(Error::Damaged("the meter's controls file"))
    }

    pub(crate) fn apply(&mut self, body: Body, storage: &mut impl Storage) -> Result<()> {
        let mut state = *self;
        match body {
            Body::Disconnect => state.disconnected = true,
            Body::Reconnect => state.disconnected = false,
            Body::SetLoadLimit(watts) => {
                state.load_limit_watts = Some(watts).filter(|watts| *watts > 0)
            }
            Body::SetReportingInterval(seconds) => state.report_interval = Some(seconds),
            Body::ReadNow => state.reads_asked += 1,
            Body::SetTariff(_) => {}
        }
        storage.save(Record::Controls, Some(protobuf::encode(&state).into()))?;
        *self = state;
        Ok(())
    }
}
