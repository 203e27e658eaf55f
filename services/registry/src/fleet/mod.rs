//! The registry's records, and the log of changes from which directories are streamed.

mod member;
mod meter;
mod routes;
mod sealing;

use gridseal_api::v1::Standing;
use gridseal_api::{Result, time};
use gridseal_protocol::Serial;
use gridseal_runtime::Revocations;
use gridseal_store::{Table, Txn};

pub(crate) use self::member::{MEMBERS, MemberRecord, Topology};
pub(crate) use self::meter::{METERS, MeterRecord};

/// By revision. Each record is here once, at its latest.
pub(crate) const CHANGES: Table<Change> = Table::new("changes");

#[derive(prost::Message)]
pub(crate) struct Change {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    #[prost(bool, tag = "2")]
    pub(crate) is_member: bool,
}

impl Change {
    /// Moves a record's place in the log from `revision` to the end.
    fn log(&self, txn: &mut Txn, revision: &mut u64) -> Result<()> {
        if *revision != 0 {
            txn.delete(&CHANGES, revision.to_be_bytes());
        }
        *revision = tick(txn)?;
        txn.put(&CHANGES, revision.to_be_bytes(), self);
        Ok(())
    }
}

/// A number above all earlier ones. It follows the clock, so that this also holds after a restore.
pub(crate) fn tick(txn: &mut Txn) -> Result<u64> {
    Ok(txn.next("clock", time::now_micros())?)
}

/// The revocation list has the last word, since a restored record can be older than it.
fn standing(revoked: bool, newest: Option<(Serial, u64)>, revocations: &Revocations) -> Standing {
    match newest {
        _ if revoked => Standing::Revoked,
        None => Standing::Invited,
        Some((serial, _)) if revocations.contains(serial) => Standing::Revoked,
        Some((_, expires_at)) if expires_at <= time::now() => Standing::Expired,
        Some(_) => Standing::Enrolled,
    }
}
