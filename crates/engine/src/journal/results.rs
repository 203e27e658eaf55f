//! Gives each command one sealed result, however often a station offers it.

use alloc::vec::Vec;

use gridseal_protocol::payload::CommandResult;

use super::{Journal, next_entry};
use crate::{Result, Table, Tables, protobuf};

message! {
    struct Answered {
        /// Newest first.
        1 => answers: Vec<Answer>,
    }
}

message! {
    struct Answer {
        1 => signer: [u8; 8],
        2 => command: u64,
        3 => series: u64,
        4 => item: u32,
    }
}

impl Journal {
    /// Adds `payload`, which holds `result`. If its command has an item already, it gives that one's
    /// series and number instead.
    pub(super) fn add_result(
        &mut self,
        tables: &mut dyn Tables,
        result: &CommandResult,
        payload: &[u8],
    ) -> Result<Option<(u64, u32)>> {
        let mut answered: Answered = protobuf::get(tables, Table::Results, &[])?;
        let is_same =
            |answer: &&Answer| answer.signer == result.signer.0 && answer.command == result.number;
        if let Some(&Answer { series, item, .. }) = answered.answers.iter().find(is_same)
            && next_entry(tables, series, &mut (item..item.saturating_add(1)))?.is_some()
        {
            return Ok(Some((series, item)));
        }
        let at = self.place_for(None)?;
        let present = &mut self.volumes[at];
        let answer = Answer {
            signer: result.signer.0,
            command: result.number,
            series: present.series,
            item: present.next,
        };
        present.append(tables, payload, true)?;
        answered.answers.truncate(self.limits.results - 1);
        answered.answers.insert(0, answer);
        protobuf::put(tables, Table::Results, &[], &answered)?;
        Ok(None)
    }
}
