//! The storage on flash, against a map in memory.

use std::collections::BTreeMap;

use gridseal_device::{Error, Log};
use gridseal_engine::{Room, Storage, Table};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::flash::SimulatedFlash;

const TABLES: [Table; 3] = [Table::Urgent, Table::Items, Table::Records];

type Rows = BTreeMap<(Table, Vec<u8>), Vec<u8>>;
/// Without a value, it deletes.
type Change = (Table, Vec<u8>, Option<Vec<u8>>);

fn rows(log: &mut Log<SimulatedFlash>) -> Rows {
    let mut rows = Rows::new();
    let read = log.read(|tables| {
        for table in TABLES {
            let mut from = Vec::new();
            while let Some((key, value)) = tables.first(table, &from)? {
                assert_eq!(tables.get(table, &key)?.as_ref(), Some(&value));
                from = [&key[..], &[0]].concat();
                rows.insert((table, key), value);
            }
        }
        Ok(())
    });
    read.unwrap();
    rows
}

fn reopened(flash: &SimulatedFlash) -> Log<SimulatedFlash> {
    Log::open(flash.power_on()).unwrap()
}

fn commit(log: &mut Log<SimulatedFlash>, changes: &[Change]) -> gridseal_engine::Result<()> {
    let changes = changes.to_vec();
    log.write(Room::Reserve, move |tables| {
        changes.iter().try_for_each(|(table, key, value)| {
            match value {
                Some(value) => tables.put(*table, key, value)?,
                None => tables.delete(*table, key)?,
            }
            assert_eq!(tables.get(*table, key)?, *value);
            Ok(())
        })
    })
}

fn after(rows: &Rows, changes: &[Change]) -> Rows {
    let mut rows = rows.clone();
    for (table, key, value) in changes.iter().cloned() {
        match value {
            Some(value) => rows.insert((table, key), value),
            None => rows.remove(&(table, key)),
        };
    }
    rows
}

fn put(key: u8, length: usize) -> Change {
    (Table::Items, vec![key], Some(vec![key; length]))
}

/// Among them are empty keys and values, the longest keys, and values longer than a page.
fn random_changes(rng: &mut ChaCha8Rng) -> Vec<Change> {
    let count = rng.random_range(1..8);
    let change = |_| {
        let (table, key, longest) = match rng.random_range(0..8) {
            0 => (Table::Records, vec![], 600),
            1 => (Table::Urgent, vec![rng.random_range(0..3); 33], 40),
            _ => (Table::Items, vec![rng.random_range(0..24)], 20),
        };
        let length = rng.random_range(0..longest);
        let value = (0..length).map(|_| [0, 0xff, rng.random()][rng.random_range(0..3)]);
        let value = Some(value.collect()).filter(|_| rng.random_bool(0.7));
        (table, key, value)
    };
    (0..count).map(change).collect()
}

#[test]
fn a_cut_at_any_step_leaves_a_commit_whole_or_undone() {
    for (word, pages) in [(1, 16), (4, 17), (32, 20)] {
        let mut rng = ChaCha8Rng::seed_from_u64(word.into());
        let start = SimulatedFlash::new(512, pages, word, 1);
        let script: Vec<_> = (0..40).map(|_| random_changes(&mut rng)).collect();
        for steps in 0.. {
            let (flash, mut expected) = (start.copy(), Rows::new());
            let (mut log, mut cuts) = (reopened(&flash), 0);
            flash.chip().steps_left = Some(steps);
            for changes in &script {
                let whole = after(&expected, changes);
                if commit(&mut log, changes).is_ok() {
                    expected = whole;
                    continue;
                }
                assert!(flash.chip().is_off);
                log = reopened(&flash);
                let found = rows(&mut log);
                assert!(found == expected || found == whole, "{word} {steps}");
                (expected, cuts) = (found, cuts + 1);
                // The recovery is cut too.
                flash.chip().steps_left = (cuts < 3).then(|| rng.random_range(0..40));
            }
            assert_eq!(rows(&mut reopened(&flash)), expected, "{word} {steps}");
            if cuts == 0 {
                let erases = &flash.chip().erases;
                assert!(!erases.contains(&0), "the script must go round the ring");
                break;
            }
        }
    }
}

#[test]
fn a_transaction_that_fails_leaves_nothing() {
    let flash = SimulatedFlash::new(512, 16, 4, 1);
    let mut log = reopened(&flash);
    commit(&mut log, &[put(1, 100)]).unwrap();
    let given_up = log.write(Room::Reserve, |tables| {
        tables.delete(Table::Items, &[1])?;
        Err::<(), _>(gridseal_engine::Error::NotEnrolled)
    });
    assert_eq!(given_up, Err(gridseal_engine::Error::NotEnrolled));
    commit(&mut log, &[put(2, 100)]).unwrap();
    let too_much: Vec<_> = (0..40).map(|key| put(key, 101)).collect();
    assert_eq!(
        commit(&mut log, &too_much),
        Err(gridseal_engine::Error::Full)
    );
    commit(&mut log, &[put(3, 100)]).unwrap();

    let expected = after(&Rows::new(), &[1, 2, 3].map(|key| put(key, 100)));
    assert_eq!(rows(&mut log), expected);
    assert_eq!(rows(&mut reopened(&flash)), expected);
}

#[test]
fn pages_wear_evenly_with_resets_or_without() {
    for commits_between_resets in [1, 10_000] {
        let flash = SimulatedFlash::new(512, 16, 4, 1);
        let mut log = reopened(&flash);
        commit(&mut log, &[put(0, 1000)]).unwrap();
        for number in 0..2000 {
            if number % commits_between_resets == 0 {
                log = reopened(&flash);
            }
            commit(&mut log, &[put(1, 50)]).unwrap();
        }
        assert_eq!((log.used(), reopened(&flash).used()), (1080, 1080));
        let erases = &flash.chip().erases;
        let (least, most) = (erases.iter().min().unwrap(), erases.iter().max().unwrap());
        assert!(*least > 20 && most - least <= 1, "{erases:?}");
    }
}

#[test]
fn damage_never_passes_for_an_earlier_state() {
    let flash = SimulatedFlash::new(512, 4, 4, 1);
    let (mut log, mut last_two) = (reopened(&flash), [Rows::new(), Rows::new()]);
    for number in 0..30 {
        commit(&mut log, &[put(number % 4, number.into())]).unwrap();
        last_two = [last_two[1].clone(), rows(&mut log)];
    }
    let (mut refused, mut undone) = (0, 0);
    for address in 0..2048 {
        let damaged = flash.copy();
        damaged.chip().bytes[address] ^= 1 << (address % 8);
        match Log::open(damaged).map(|mut log| rows(&mut log)) {
            Err(Error::Damaged) => refused += 1,
            Ok(found) if found == last_two[0] => undone += 1,
            found => assert_eq!(found.as_ref(), Ok(&last_two[1])),
        }
    }
    // Damage to the last commit's own 12 bytes looks just like a cut.
    assert!(refused > 100 && undone == 12, "{refused} {undone}");
}

#[test]
fn damage_after_the_start_is_not_copied_into_a_new_log() {
    let flash = SimulatedFlash::new(512, 4, 4, 1);
    let mut log = reopened(&flash);
    for number in 0..12 {
        commit(&mut log, &[put(number % 4, number.into())]).unwrap();
    }
    let expected = after(&rows(&mut log), &[put(200, 1)]);
    let mut refused = 0;
    for bit in 0..8 * 512 {
        let damaged = flash.copy();
        let mut log = reopened(&damaged);
        damaged.chip().bytes[bit / 8] ^= 1 << (bit % 8);
        match commit(&mut log, &[put(200, 1)]) {
            Ok(()) => assert_eq!(rows(&mut reopened(&damaged)), expected, "{bit}"),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 100, "{refused}");
}

#[test]
fn a_commit_whose_bits_are_weak_is_whole_or_undone() {
    let flash = SimulatedFlash::new(512, 4, 4, 1);
    let mut log = reopened(&flash);
    let states = [1, 2].map(|key| {
        commit(&mut log, &[put(key, 10)]).unwrap();
        (log.used(), rows(&mut log))
    });
    let end = flash.chip().written_to;
    for address in end - 12..end {
        for wrong in 0..16 {
            flash.chip().weak = Some((address, wrong));
            let mut log = reopened(&flash);
            let found = (log.used(), rows(&mut log));
            assert!(states.contains(&found), "{address} {wrong}");
        }
    }
}

#[test]
fn a_write_that_does_not_hold_is_not_taken_for_stored() {
    let mut refused = 0;
    for worn in 0..2048 {
        let (flash, mut expected) = (SimulatedFlash::new(512, 4, 4, 1), Rows::new());
        flash.chip().worn = Some(worn);
        let mut log = reopened(&flash);
        for changes in (0..30).map(|number| [put(number % 4, 20 + usize::from(number))]) {
            if commit(&mut log, &changes).is_err() {
                refused += 1;
                break;
            }
            expected = after(&expected, &changes);
        }
        assert_eq!(rows(&mut reopened(&flash)), expected, "{worn}");
    }
    assert!(refused > 100, "{refused}");
}

#[test]
fn a_newer_format_and_another_shape_are_refused() {
    let flash = SimulatedFlash::new(512, 16, 4, 1);
    commit(&mut reopened(&flash), &[put(1, 1)]).unwrap();
    let smaller = SimulatedFlash::new(512, 8, 4, 1);
    (smaller.chip().bytes).copy_from_slice(&flash.chip().bytes[..4096]);
    assert_eq!(Log::open(smaller).err(), Some(Error::Geometry));
    let odd_words = SimulatedFlash::new(512, 16, 3, 1);
    assert_eq!(Log::open(odd_words).err(), Some(Error::Geometry));

    let mut label = flash.chip().bytes[..28].to_vec();
    assert_eq!(label[..12], *b"gridseal\0\0\0\x01");
    label[11] = 2;
    let sum = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(&label);
    label.extend(sum.to_be_bytes());
    flash.chip().bytes[2048..][..32].copy_from_slice(&label);
    assert_eq!(Log::open(flash).err(), Some(Error::NewerFormat));
}
