//! Gives each command one sealed result, however often a station offers it.

use anyhow::Result;
use gridseal_protocol::payload::CommandResult;
use gridseal_store::{Table, Txn};

use super::Journal;
use crate::commands::MAX_REMEMBERED;

const ANSWERED: Table<Answered> = Table::new("journal results");

#[derive(prost::Message)]
struct Answered {
    /// Newest first.
    #[prost(message, repeated, tag = "1")]
    answers: Vec<Answer>,
}

#[derive(prost::Message)]
struct Answer {
    #[prost(bytes, tag = "1")]
    signer: Vec<u8>,
    #[prost(uint64, tag = "2")]
    command: u64,
    #[prost(uint64, tag = "3")]
    series: u64,
    #[prost(uint32, tag = "4")]
    item: u32,
}

impl Journal {
    /// Adds `payload`, which holds `result`. If its command has an item already, it gives that one's
    /// series and number instead.
    pub(super) fn add_result(
        &mut self,
        txn: &mut Txn,
        result: &CommandResult,
        payload: &[u8],
    ) -> Result<Option<(u64, u32)>> {
        let mut answered = txn.get(&ANSWERED, "")?.unwrap_or_default();
        let is_same =
            |answer: &&Answer| answer.signer == result.signer.0 && answer.command == result.number;
        if let Some(&Answer { series, item, .. }) = answered.answers.iter().find(is_same)
            && !super::entries(txn, series, item..item + 1, 1)?.is_empty()
        {
            return Ok(Some((series, item)));
        }
        let at = self.place_for(None)?;
        let present = &mut self.volumes[at];
        let answer = Answer {
            signer: result.signer.0.to_vec(),
            command: result.number,
            series: present.series,
            item: present.next,
        };
        present.append(txn, payload, true)?;
        answered.answers.insert(0, answer);
        answered.answers.truncate(MAX_REMEMBERED);
        txn.put(&ANSWERED, "", &answered);
        Ok(None)
    }
}
