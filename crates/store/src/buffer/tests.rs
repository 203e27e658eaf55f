//! The buffer against a model, through reopenings, kills and damage.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::disk::{Direction, Syncer};
use crate::overlay::Source;
use crate::{Span, Table, backup};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

const FORMAT: Format = Format {
    kind: "test",
    version: 1,
};
const TUNING: Tuning = Tuning {
    cache_bytes: 1 << 20,
    rests_when_idle: true,
};
const SMALL: Limits = Limits {
    memory_bytes: 12_000,
    new_bytes: usize::MAX,
    log_writes: usize::MAX,
    log_bytes: 1,
    log_age: Duration::MAX,
    step_bytes: 3000,
};

/// A store without its thread, so that a test says when to tidy.
struct Opened {
    disk: RwLock<Disk>,
    syncer: Syncer,
}

impl Opened {
    fn new(dir: &Path, limits: Limits) -> Result<Self, Error> {
        // On a busy machine, sled's lock can outlast the patience of one opening.
        let (disk, mut syncer) = loop {
            match Disk::open(dir, FORMAT, TUNING) {
                Err(Error::Locked(_)) => {}
                opened => break opened?,
            }
        };
        syncer.use_buffer(dir, limits)?;
        let disk = RwLock::new(disk);
        Ok(Self { disk, syncer })
    }

    fn commit(&mut self, writes: Writes) {
        self.syncer.commit(&self.disk, writes, false).unwrap();
    }

    fn put(&mut self, key: &str, value: &[u8]) {
        self.commit([(key.into(), Some(value.to_vec()))].into());
    }

    fn tidy(&mut self) -> bool {
        self.syncer.tidy(&self.disk).unwrap()
    }

    fn all(&self) -> Model {
        let disk = self.disk.read();
        let rows = disk.scan(&[1], &[0xff], Direction::default(), usize::MAX);
        rows.unwrap().into_iter().collect()
    }
}

/// Short ones come often, and many begin with another.
fn some_key(rng: &mut StdRng) -> Vec<u8> {
    let rest = (0..rng.random_range(0..6)).map(|_| [0, 1, b'a', 0xff][rng.random_range(0..4)]);
    std::iter::once(b'k').chain(rest).collect()
}

/// Deletes, makes and edits some rows, in `model` too.
fn some_writes(rng: &mut StdRng, model: &mut Model) -> Writes {
    let mut writes = Writes::new();
    for _ in 0..rng.random_range(1..30) {
        let key = some_key(rng);
        let mut value = model.remove(&key).unwrap_or_default();
        for _ in 0..rng.random_range(0..4) {
            let start = rng.random_range(0..=value.len());
            let end = value.len().min(start + rng.random_range(0..4));
            let most = [4, 4, 4, 60][rng.random_range(0..4)];
            let length = rng.random_range(0..most) + 2500 * usize::from(rng.random_ratio(1, 300));
            value.splice(start..end, (0..length).map(|_| rng.random_range(0..4u8)));
        }
        let value = Some(value).filter(|_| rng.random_ratio(5, 6));
        model.extend(value.clone().map(|value| (key.clone(), value)));
        writes.insert(key, value);
    }
    writes
}

fn check_reads(store: &Opened, model: &Model, rng: &mut StdRng) {
    let (disk, mut keys) = (store.disk.read(), [some_key(rng), some_key(rng)]);
    keys.sort();
    let ([start, mut end], limit) = (keys, rng.random_range(0..60));
    assert_eq!(disk.get(&start).unwrap().as_ref(), model.get(&start));
    if start == end {
        end.push(0);
    }
    let within = model.range(start.clone()..end.clone());
    let within = within.map(|(key, value)| (key.clone(), value.clone()));
    let scan = |direction| disk.scan(&start, &end, direction, limit).unwrap();
    let forwards: Vec<_> = within.clone().take(limit).collect();
    assert_eq!(scan(Direction::default()), forwards);
    let backwards: Vec<_> = within.rev().take(limit).collect();
    assert_eq!(scan(Direction::BACKWARDS), backwards);
}

fn logs(dir: &Path) -> Vec<PathBuf> {
    let mut numbers = log_numbers(&dir.join(DIR)).unwrap();
    numbers.sort_unstable();
    let path = |first| Log::path(&dir.join(DIR), first);
    numbers.into_iter().map(path).collect()
}

#[test]
fn it_behaves_like_a_map_through_folds_and_reopenings() {
    for (seed, memory_bytes) in [(1, 1), (2, 12_000), (3, usize::MAX)] {
        let (dir, rng) = (
            tempfile::tempdir().unwrap(),
            &mut StdRng::seed_from_u64(seed),
        );
        let (dir, mut model) = (dir.path(), Model::new());
        let limits = Limits {
            memory_bytes,
            log_age: [Duration::MAX, Duration::ZERO][usize::from(seed == 3)],
            ..SMALL
        };
        // It begins as an earlier release left it.
        let (disk, mut syncer) = Disk::open(dir, FORMAT, TUNING).unwrap();
        let writes = some_writes(rng, &mut model);
        syncer.commit(&RwLock::new(disk), writes, false).unwrap();
        drop(syncer);

        let mut store = Opened::new(dir, limits).unwrap();
        let first_log = logs(dir).remove(0);
        for _ in 0..250 {
            store.commit(some_writes(rng, &mut model));
            for _ in 0..rng.random_range(0..3) {
                store.tidy();
            }
            if rng.random_ratio(1, 20) {
                drop(store);
                store = Opened::new(dir, limits).unwrap();
                assert_eq!(store.all(), model);
            }
            (0..4).for_each(|_| check_reads(&store, &model, rng));
            assert!(logs(dir).len() <= 2);
        }
        assert_eq!(store.all(), model);
        assert!(!first_log.exists());
    }
}

/// The test runs itself as the process that is killed.
#[test]
fn a_kill_at_any_moment_loses_no_commit() {
    const VICTIM: &str = "GRIDSEAL_TEST_VICTIM";
    const COUNT: &[u8] = b"count";
    let step = |number: u64, model: &mut Model| {
        let mut writes = some_writes(&mut StdRng::seed_from_u64(number), model);
        model.insert(COUNT.into(), number.to_be_bytes().into());
        writes.insert(COUNT.into(), model.get(COUNT).cloned());
        writes
    };
    let count = |model: &Model| {
        let count = model.get(COUNT);
        count.map_or(0, |count| u64::from_be_bytes(count[..].try_into().unwrap()))
    };
    if let Some(dir) = std::env::var_os(VICTIM) {
        let mut store = Opened::new(dir.as_ref(), SMALL).unwrap();
        let mut model = store.all();
        for number in (count(&model) + 1..).take(1000) {
            store.commit(step(number, &mut model));
            println!("\ncommitted {number}");
            store.tidy();
        }
        return;
    }

    let (dir, mut model) = (tempfile::tempdir().unwrap(), Model::new());
    for round in 0..12 {
        let mut victim = Command::new(std::env::current_exe().unwrap())
            .args(["--nocapture", "a_kill_at_any_moment_loses_no_commit"])
            .env(VICTIM, dir.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(victim.stdout.take().unwrap()).lines();
        let mut numbers =
            lines.filter_map(|line| line.ok()?.strip_prefix("committed ")?.parse::<u64>().ok());
        let seen = numbers.nth(10 + round).unwrap();
        // Only to vary the moment.
        std::thread::sleep(Duration::from_micros(300 * round as u64));
        victim.kill().unwrap();
        victim.wait().unwrap();

        let found = Opened::new(dir.path(), SMALL).unwrap().all();
        assert!(count(&found) >= numbers.fold(seen, u64::max));
        for number in count(&model) + 1..=count(&found) {
            step(number, &mut model);
        }
        assert_eq!(found, model);
    }
}

#[test]
fn a_commit_that_is_cut_short_is_absent_unless_it_was_acknowledged() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, witness) = (dir.path(), dir.path().join("COMMITS"));
    let mut store = Opened::new(dir, SMALL).unwrap();
    store.put("a", b"first");
    let (log, before) = (logs(dir).remove(0), store.all());
    let (start, one_commit) = (fs::read(&log).unwrap().len(), fs::read(&witness).unwrap());
    store.put("a", b"second");
    let (whole, two_commits) = (fs::read(&log).unwrap(), fs::read(&witness).unwrap());
    drop(store);

    for cut in [start, start + 5, start + 13, whole.len() - 3] {
        for length in [cut, 4096] {
            let mut torn = whole[..cut].to_vec();
            torn.resize(length, 0);
            fs::write(&log, &torn).unwrap();
            fs::write(&witness, &two_commits).unwrap();
            assert!(matches!(Opened::new(dir, SMALL), Err(Error::Damaged(_))));
            assert_eq!(fs::read(&log).unwrap(), torn);

            fs::write(&witness, &one_commit).unwrap();
            let mut store = Opened::new(dir, SMALL).unwrap();
            assert_eq!(store.all(), before);
            store.put("a", b"third");
            drop(store);
            assert_eq!(Opened::new(dir, SMALL).unwrap().all()[&b"a"[..]], b"third");
        }
    }
}

#[test]
fn damage_to_either_log_is_noticed_in_the_middle_of_a_fold_even_without_the_count() {
    let dir = tempfile::tempdir().unwrap();
    let (dir, mut store) = (dir.path(), Opened::new(dir.path(), SMALL).unwrap());
    for key in ["a", "b", "c", "d"] {
        store.put(key, &[7; 4000]);
    }
    assert!(store.tidy());
    store.put("d", &[8; 4000]);
    assert!(store.tidy());
    let (all, logs) = (store.all(), logs(dir));
    drop(store);
    assert_eq!(logs.len(), 2);
    fs::remove_file(dir.join("COMMITS")).unwrap();

    for log in logs {
        let whole = fs::read(&log).unwrap();
        let mut rotten = whole.clone();
        rotten[whole.len() - 4] ^= 1;
        for damaged in [&rotten[..], &whole[..whole.len() - 1], &[]] {
            fs::write(&log, damaged).unwrap();
            assert!(matches!(Opened::new(dir, SMALL), Err(Error::Damaged(_))));
        }
        fs::remove_file(&log).unwrap();
        assert!(matches!(Opened::new(dir, SMALL), Err(Error::Damaged(_))));
        fs::write(&log, whole).unwrap();
    }
    assert_eq!(Opened::new(dir, SMALL).unwrap().all(), all);
}

#[test]
fn an_old_value_leaves_sled_and_the_logs_though_its_row_keeps_changing() {
    let dir = tempfile::tempdir().unwrap();
    let always_due = Limits {
        log_age: Duration::ZERO,
        ..SMALL
    };
    let mut store = Opened::new(dir.path(), always_due).unwrap();
    let in_sled = |store: &Opened| store.disk.read().db.get("row").unwrap();
    store.put("row", b"secret");
    while store.tidy() {}
    assert_eq!(in_sled(&store).unwrap(), b"secret");

    store.put("row", b"erased");
    let old_log = logs(dir.path()).remove(0);
    assert!(store.tidy());
    store.put("row", b"changed again");
    assert!(store.tidy());
    assert_eq!(in_sled(&store), None);
    assert!(!old_log.exists());
    drop(store);
    let all = Opened::new(dir.path(), SMALL).unwrap().all();
    assert_eq!(all[&b"row"[..]], b"changed again");
}

#[test]
fn a_small_change_to_a_row_takes_a_few_bytes() {
    let (dir, rng) = (tempfile::tempdir().unwrap(), &mut StdRng::seed_from_u64(1));
    let mut store = Opened::new(dir.path(), SMALL).unwrap();
    let size = || fs::metadata(&logs(dir.path())[0]).unwrap().len();
    let mut value: Vec<u8> = (0..1000).map(|_| rng.random()).collect();
    store.put("row", &value);
    let before = size();
    value[10] ^= 1;
    value.splice(500..500, [1, 2, 3]);
    value.push(4);
    store.put("row", &value);
    assert!(size() - before < 60, "{}", size() - before);
}

#[tokio::test]
async fn a_busy_store_keeps_to_its_memory_and_its_backup_has_every_row() {
    const WORDS: Table<String> = Table::new("words");
    let root = tempfile::tempdir().unwrap();
    let path = |name| root.path().join(name);
    let store = Store::open_buffered(&path("old"), FORMAT, 1 << 20, 100_000).unwrap();
    for batch in 0..50 {
        let write = store.write(move |txn| {
            (0..100).for_each(|n| txn.put(&WORDS, format!("{n} {batch}"), &"x".repeat(100)));
            Ok::<_, Error>(())
        });
        write.await.unwrap();
    }
    file::replace_with(&path("backup"), |out| backup::write(&store, out)).unwrap();
    drop(store);
    backup::restore(&path("backup"), &path("new"), None).unwrap();

    let old = Opened::new(&path("old"), SMALL).unwrap();
    assert!(old.disk.read().buffered.bytes() < 150_000);
    assert_eq!(old.all().len(), 5000);
    let new = Store::open(&path("new"), FORMAT, 1 << 20).unwrap();
    let rows = new.peek(|txn| txn.scan(&WORDS, Span::all(), usize::MAX));
    assert_eq!(rows.unwrap().len(), 5000);
}
