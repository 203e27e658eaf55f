//! The journal by itself.

use alloc::vec;

use gridseal_protocol::Serial;
use gridseal_protocol::payload::{CommandResult, Outcome};
use gridseal_protocol::reading::{Origin, Quantity, Reading};

use super::*;
use crate::messages::MeterSeries;
use crate::{MemoryStorage, outbox};

fn series(id: u64, takes_before: u64) -> MeterSeries {
    MeterSeries {
        id,
        takes_before,
        ..Default::default()
    }
}

/// A journal of `limit_bytes` with the series 1.
fn journal_of(limit_bytes: u64) -> Result<(MemoryStorage, Journal)> {
    let mut tables = MemoryStorage::default();
    let mut journal = Journal::load(&mut tables, &Marks::default(), Limits::LARGE)?;
    journal.follow(&mut tables, &[series(1, 0)], limit_bytes)?;
    Ok((tables, journal))
}

fn reading(time: u32) -> (Reading, Origin) {
    let value = 1000 * u64::from(time % 300);
    let reading = Reading::interval(Quantity::Import, time, 1, value);
    (reading, Origin::default())
}

fn add(tables: &mut dyn Tables, journal: &mut Journal, times: &[u32]) -> Result<()> {
    let readings: Vec<_> = times.iter().copied().map(reading).collect();
    journal.add_bulk(tables, &outbox::pack(&readings)?)
}

fn entries(tables: &mut dyn Tables, series: u64) -> Vec<Entry> {
    let mut rest = 0..u32::MAX;
    core::iter::from_fn(|| next_entry(tables, series, &mut rest).unwrap()).collect()
}

/// The number of each item of a series, with the times of its readings.
fn held(tables: &mut dyn Tables, series: u64) -> Vec<(u32, Vec<u32>)> {
    let times = |entry: Entry| {
        let readings = outbox::unpack(&[entry.contents]);
        (
            entry.number,
            readings.iter().map(|(it, _)| it.time).collect(),
        )
    };
    entries(tables, series).into_iter().map(times).collect()
}

#[test]
fn after_a_change_of_provider_each_reading_is_in_the_series_of_its_time() -> Result<()> {
    let (tables, journal) = &mut journal_of(1 << 20)?;
    add(tables, journal, &[98, 99, 100])?;
    journal.follow(tables, &[series(1, 100), series(2, 0)], 1 << 20)?;
    add(tables, journal, &[50, 101])?;
    assert_eq!(held(tables, 1), [(0, vec![98, 99, 100]), (1, vec![50])]);
    assert_eq!(held(tables, 2), [(0, vec![100]), (1, vec![101])]);

    journal.volumes[0].progress.confirmed = 1;
    journal.follow(tables, &[series(2, 0)], 1 << 20)?;
    assert_eq!(held(tables, 1), []);
    assert_eq!(held(tables, 2)[2..], [(2, vec![50])]);
    Ok(())
}

#[test]
fn only_what_has_a_receipt_makes_room() -> Result<()> {
    let (tables, journal) = &mut journal_of(100)?;
    (0..5).try_for_each(|time| add(tables, journal, &[time]))?;
    journal.volumes[0].progress.sent = 5;
    journal.clone().save(tables)?;
    assert_eq!(held(tables, 1).len(), 5);
    assert!(!journal.wants_readings(tables)?);

    journal.volumes[0].progress.confirmed = 4;
    assert!(journal.wants_readings(tables)?);
    journal.clone().save(tables)?;
    assert_eq!(held(tables, 1), [(3, vec![3]), (4, vec![4])]);
    Ok(())
}

#[test]
fn a_rollback_renumbers_what_had_no_receipt() -> Result<()> {
    let (tables, journal) = &mut journal_of(1 << 20)?;
    (0..3).try_for_each(|time| add(tables, journal, &[time]))?;
    journal.volumes[0].progress.confirmed = 1;
    journal.renumber(tables, 1, 40)?;
    assert_eq!(
        held(tables, 1),
        [(0, vec![0]), (40, vec![]), (41, vec![1, 2])]
    );
    let sizes = entries(tables, 1).iter().map(Entry::size).sum();
    assert_eq!(journal.volumes[0].bytes, sizes);
    Ok(())
}

#[test]
fn a_repeated_command_reuses_its_item() -> Result<()> {
    let (tables, journal) = &mut journal_of(1 << 20)?;
    for (number, outcome) in [
        (7, Outcome::Executed),
        (8, Outcome::Failed),
        (7, Outcome::Refused),
    ] {
        let result = CommandResult {
            signer: Serial([1; 8]),
            number,
            outcome,
            time: 0,
        };
        outbox::add_result(tables, &result)?;
    }
    assert_eq!(journal.take_urgent(tables)?, [(1, 0)]);
    assert_eq!(held(tables, 1).len(), 2);
    Ok(())
}

#[test]
fn readings_stored_one_by_one_fill_items_of_the_chosen_length() -> Result<()> {
    for item_bytes in [MAX_CONTENTS, 40] {
        let (tables, journal) = &mut journal_of(1 << 20)?;
        journal.limits.item_bytes = item_bytes;
        for time in 0..256 {
            outbox::push_readings(tables, &outbox::pack(&[reading(time)])?)?;
        }
        journal.take_readings(tables)?;
        let times = held(tables, 1).into_iter().flat_map(|(_, times)| times);
        assert!(times.eq(0..256));
        let (mut items, full) = (entries(tables, 1), item_bytes - 3..=item_bytes);
        items.pop();
        assert!(items.iter().all(|item| full.contains(&item.contents.len())));
    }
    Ok(())
}
