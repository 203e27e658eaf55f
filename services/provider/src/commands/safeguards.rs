//! What keeps one login from switching many homes off, and anyone from switching a marked one off.

use gridseal_api::v1::Command;
use gridseal_api::{Result, time};
use gridseal_link::mailbox;
use gridseal_protocol::Serial;
use gridseal_protocol::command::{Body, SignedCommand};
use gridseal_runtime::Revocations;
use gridseal_runtime::directory::METERS;
use gridseal_store::{Span, Store, Table, Txn};

/// How many meters each recent send disconnected, by its number, which is its time.
const DISCONNECTIONS: Table<u64> = Table::new("disconnections");
const HOUR_MICROS: u64 = 3_600_000_000;

pub(super) const NEVER_DISCONNECT: &str = "the meter is marked as never to be disconnected";

/// They are flags, so that no login can lift them.
#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Safeguards {
    /// Past this many disconnections in an hour, a second person must approve [default: no limit]
    #[arg(long, value_name = "N")]
    max_disconnections_per_hour: Option<u32>,
    /// A load limit below this counts as a disconnection
    #[arg(long, default_value_t = 1000, value_name = "WATTS")]
    lowest_load_limit: u32,
}

/// The disconnections that were sent over an hour ago and still wait. They count too, or they could be
/// piled up behind a station that is down, to run together.
#[derive(Clone, Copy)]
pub(super) struct Backlog {
    /// An hour ago, in Unix microseconds.
    through: u64,
    waiting: u64,
}

impl Safeguards {
    pub(super) fn counts_as_disconnection(self, body: Body) -> bool {
        match body {
            Body::SetLoadLimit(watts) => (1..self.lowest_load_limit).contains(&watts),
            body => body == Body::Disconnect,
        }
    }

    /// For a send of `count` disconnections. It reads the whole mailbox, so only if the limit applies.
    pub(super) async fn backlog(self, store: &Store, count: u64) -> Result<Backlog> {
        let through = time::now_micros().saturating_sub(HOUR_MICROS);
        let is_counted = move |command: &SignedCommand| {
            command.number() <= through
                && command
                    .body()
                    .is_some_and(|body| self.counts_as_disconnection(body))
        };
        let waiting = match self.max_disconnections_per_hour.is_some() && count > 0 {
            true => mailbox::count(store, is_counted).await?,
            false => 0,
        };
        Ok(Backlog { through, waiting })
    }

    /// Whether `count` more disconnections, with the backlog and all sent since, are over the limit.
    pub(super) fn need_approval(self, txn: &Txn, backlog: Backlog, count: u64) -> Result<bool> {
        let Some(limit) = self.max_disconnections_per_hour.filter(|_| count > 0) else {
            return Ok(false);
        };
        let last_hour = Span::all().after(backlog.through.to_be_bytes());
        // Each has at least one, so more sends than this are over the limit anyway.
        let sends = txn.scan(&DISCONNECTIONS, last_hour, limit as usize)?;
        let sent: u64 = sends.iter().map(|(_, count)| count).sum();
        Ok(backlog.waiting + sent + count > limit.into())
    }

    /// Call it in the transaction that numbers them, which replicas take in turn.
    pub(super) fn count(self, txn: &mut Txn, number: u64, count: u64) -> Result<()> {
        if self.max_disconnections_per_hour.is_some() && count > 0 {
            // Another replica may be counting from a little earlier.
            let older = Span::all().through(number.saturating_sub(2 * HOUR_MICROS).to_be_bytes());
            txn.delete_span(&DISCONNECTIONS, older, 64)?;
            txn.put(&DISCONNECTIONS, number.to_be_bytes(), &count);
        }
        Ok(())
    }
}

/// Any load limit can, once the home draws more.
pub(super) fn can_cut_supply(body: Body) -> bool {
    matches!(body, Body::Disconnect | Body::SetLoadLimit(1..))
}

/// Why `command` must not run, if there is a reason. One can arise while it waits.
pub(super) fn objection(
    txn: &Txn,
    revocations: &Revocations,
    command: &Command,
) -> Result<Option<String>> {
    for (serial, person) in (command.login_serials.iter()).zip([&command.sender, &command.approver])
    {
        let serial = Serial::from_bytes(serial)?;
        if revocations
            .current()
            .is_some_and(|list| list.contains(serial))
        {
            return Ok(Some(format!("{person} is revoked")));
        }
        // Whoever had the retired keys could have made that login.
        if revocations.contains(serial) {
            return Ok(Some(format!(
                "the keys that {person} was logged in under are retired"
            )));
        }
    }
    let is_forbidden = can_cut_supply(command.action().with(command.argument)?)
        && (txn.get(&METERS, &command.meter)?).is_some_and(|meter| meter.never_disconnect);
    Ok(is_forbidden.then(|| NEVER_DISCONNECT.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEN: Safeguards = Safeguards {
        max_disconnections_per_hour: Some(10),
        lowest_load_limit: 1000,
    };

    #[tokio::test]
    async fn sends_add_up_over_any_sixty_minutes_and_with_those_that_still_wait() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), crate::STORE, 1 << 20).unwrap();
        let test = store.write(|txn| -> Result<()> {
            let at = |minute: u64| HOUR_MICROS * 1000 + minute * 60_000_000;
            let backlog = |minute, waiting| Backlog {
                through: at(minute) - HOUR_MICROS,
                waiting,
            };
            for minute in 50..60 {
                assert!(!TEN.need_approval(txn, backlog(minute, 0), 1)?);
                TEN.count(txn, at(minute), 1)?;
            }
            assert!(
                TEN.need_approval(txn, backlog(61, 0), 1)?
                    && TEN.need_approval(txn, backlog(109, 0), 1)?
            );
            assert!(!TEN.need_approval(txn, backlog(61, 0), 0)?);
            assert!(
                !TEN.need_approval(txn, backlog(112, 0), 3)?
                    && TEN.need_approval(txn, backlog(112, 0), 4)?
            );
            assert!(!TEN.need_approval(txn, backlog(500, 9), 1)?);
            assert!(TEN.need_approval(txn, backlog(500, 10), 1)?);
            Ok(())
        });
        test.await.unwrap();
    }

    #[test]
    fn a_load_limit_counts_if_no_home_could_live_on_it() {
        let counts = |watts| TEN.counts_as_disconnection(Body::SetLoadLimit(watts));
        assert_eq!([0, 1, 999, 1000].map(counts), [false, true, true, false]);
        assert!(can_cut_supply(Body::SetLoadLimit(9000)) && !can_cut_supply(Body::SetLoadLimit(0)));
    }
}
