//! The journal on a real store.

use gridseal_api::v1::MeterSeries;
use gridseal_protocol::Serial;
use gridseal_protocol::payload::{CommandResult, Outcome};
use gridseal_protocol::reading::Quantity;
use gridseal_store::{Format, Store};

use super::*;
use crate::outbox::Outbox;

fn series(id: u64, takes_before: u64) -> MeterSeries {
    MeterSeries {
        id,
        takes_before,
        ..Default::default()
    }
}

/// Runs `test` on a journal of `limit_bytes` with the series 1.
async fn with_journal(limit_bytes: u64, test: fn(&mut Txn, Journal) -> Result<()>) {
    let dir = tempfile::tempdir().unwrap();
    let format = Format {
        kind: "test",
        version: 1,
    };
    let store = Store::open(dir.path(), format, 1 << 20).unwrap();
    let run = store.write(move |txn| {
        let mut journal = Journal::default();
        journal.follow(txn, &[series(1, 0)], limit_bytes)?;
        test(txn, journal)
    });
    run.await.unwrap();
}

fn add(txn: &mut Txn, journal: &mut Journal, times: &[u32]) -> Result<()> {
    let reading = |time: &u32| {
        (
            Reading::interval(Quantity::Import, *time, 1, 5),
            Origin::default(),
        )
    };
    journal.add_bulk(
        txn,
        &outbox::pack(&times.iter().map(reading).collect::<Vec<_>>())?,
    )
}

/// The number of each item of a series, with the times of its readings.
fn held(txn: &Txn, series: u64) -> Vec<(u32, Vec<u32>)> {
    let times = |entry: Entry| {
        let readings = outbox::unpack(&[entry.contents]);
        (
            entry.number,
            readings.iter().map(|(it, _)| it.time).collect(),
        )
    };
    let all = entries(txn, series, 0..u32::MAX, usize::MAX).unwrap();
    all.into_iter().map(times).collect()
}

#[tokio::test]
async fn after_a_change_of_provider_each_reading_is_in_the_series_of_its_time() {
    with_journal(1 << 20, |txn, mut journal| {
        add(txn, &mut journal, &[98, 99, 100])?;
        journal.follow(txn, &[series(1, 100), series(2, 0)], 1 << 20)?;
        add(txn, &mut journal, &[50, 101])?;
        assert_eq!(held(txn, 1), [(0, vec![98, 99, 100]), (1, vec![50])]);
        assert_eq!(held(txn, 2), [(0, vec![100]), (1, vec![101])]);

        journal.volumes[0].progress.confirmed = 1;
        journal.follow(txn, &[series(2, 0)], 1 << 20)?;
        assert_eq!(held(txn, 1), []);
        assert_eq!(held(txn, 2)[2..], [(2, vec![50])]);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn only_what_has_a_receipt_makes_room() {
    with_journal(100, |txn, mut journal| {
        (0..5).try_for_each(|time| add(txn, &mut journal, &[time]))?;
        journal.volumes[0].progress.sent = 5;
        journal.clone().save(txn)?;
        assert_eq!(
            (held(txn, 1).len(), journal.wants_readings(txn)?),
            (5, false)
        );

        journal.volumes[0].progress.confirmed = 4;
        assert!(journal.wants_readings(txn)?);
        journal.save(txn)?;
        assert_eq!(held(txn, 1), [(3, vec![3]), (4, vec![4])]);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_rollback_renumbers_what_had_no_receipt() {
    with_journal(1 << 20, |txn, mut journal| {
        (0..3).try_for_each(|time| add(txn, &mut journal, &[time]))?;
        journal.volumes[0].progress.confirmed = 1;
        journal.renumber(txn, 1, 40)?;
        assert_eq!(held(txn, 1), [(0, vec![0]), (40, vec![]), (41, vec![1, 2])]);
        Ok(())
    })
    .await;
}

#[tokio::test]
async fn a_repeated_command_reuses_its_item() {
    with_journal(1 << 20, |txn, mut journal| {
        for (number, outcome) in [
            (7, Outcome::Executed),
            (8, Outcome::Failed),
            (7, Outcome::Refused),
        ] {
            let (signer, time) = (Serial([1; 8]), 0);
            Outbox::add_result(
                txn,
                &CommandResult {
                    signer,
                    number,
                    outcome,
                    time,
                },
            )?;
        }
        assert_eq!(journal.take_urgent(txn)?, [(1, 0)]);
        assert_eq!(held(txn, 1).len(), 2);
        Ok(())
    })
    .await;
}
