//! The store, its queues, files and backups, on a real disk.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use gridseal_store::{Error, Format, Queue, Span, Store, Table, backup, file, key};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const FORMAT: Format = Format {
    kind: "test store",
    version: 2,
};
const WORDS: Table<String> = Table::new("words");

fn open(dir: &Path) -> Result<Store, Error> {
    Store::open(dir, FORMAT, 1 << 20)
}

async fn put(store: &Store, words: &'static [&str]) {
    let write = store.write(move |txn| {
        words
            .iter()
            .for_each(|word| txn.put(&WORDS, word, &word.to_string()));
        Ok::<_, Error>(())
    });
    write.await.unwrap();
}

fn words(rows: Result<Vec<(Vec<u8>, String)>, Error>) -> Vec<String> {
    rows.unwrap().into_iter().map(|(_, word)| word).collect()
}

#[tokio::test]
async fn a_failed_transaction_leaves_nothing_and_a_committed_one_survives_reopening() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path()).unwrap();
    put(&store, &["kept"]).await;
    let failed = store.write(|txn| {
        txn.delete(&WORDS, "kept");
        Err::<(), _>(Error::DiskFull)
    });
    assert!(failed.await.is_err());
    drop(store);
    let store = open(dir.path()).unwrap();
    assert_eq!(
        words(store.peek(|txn| txn.scan(&WORDS, Span::all(), 9))),
        ["kept"]
    );
}

#[tokio::test]
async fn a_scan_sees_the_transactions_own_writes_in_both_directions() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path()).unwrap();
    put(&store, &["a", "b", "d", "e", "f"]).await;
    let scans = store.write(|txn| {
        txn.delete(&WORDS, "a");
        txn.delete(&WORDS, "f");
        txn.put(&WORDS, "c", &"c".into());
        txn.put(&Table::new("words2"), "a", &"another table".to_string());
        let spans = [
            Span::all(),
            Span::all().backwards(),
            Span::all().after("b").through("d"),
            Span::all().from("e").before("b"),
        ];
        Ok::<_, Error>(spans.map(|span| words(txn.scan(&WORDS, span, 3)).concat()))
    });
    assert_eq!(scans.await.unwrap(), ["bcd", "edc", "cd", ""]);
}

#[tokio::test]
async fn the_span_of_a_name_leaves_out_longer_names() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path()).unwrap();
    let found = store.write(|txn| {
        for name in ["m", "m1", "m10"] {
            txn.put(&WORDS, key(name, [0xff]), &name.into());
        }
        Ok::<_, Error>(words(txn.scan(&WORDS, Span::of("m1"), 9)))
    });
    assert_eq!(found.await.unwrap(), ["m1"]);
}

#[tokio::test]
async fn queues_keep_order_and_size_apart() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path()).unwrap();
    let (one, other) = (Queue::new(WORDS, "one"), Queue::new(WORDS, "other"));
    let checked = store.write(move |txn| {
        for word in ["x", "yy", "zzz"] {
            one.push(txn, &word.into())?;
        }
        other.push(txn, &"w".into())?;
        one.pop(txn, 2)?;
        assert_eq!(
            (one.front(txn, 9)?, one.count(txn)?, one.bytes(txn)?),
            (vec!["zzz".into()], 1, 5)
        );
        assert_eq!(other.front(txn, 9)?, ["w"]);
        Ok::<_, Error>(())
    });
    checked.await.unwrap();
}

#[tokio::test]
async fn a_store_that_is_newer_foreign_or_in_use_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let _held = open(dir.path()).unwrap();
    let reopen = |format| Store::open(dir.path(), format, 1 << 20).err().unwrap();
    assert!(matches!(
        reopen(Format {
            version: 1,
            ..FORMAT
        }),
        Error::Newer {
            found: 2,
            known: 1,
            ..
        }
    ));
    assert!(matches!(
        reopen(Format {
            kind: "other store",
            ..FORMAT
        }),
        Error::WrongKind { .. }
    ));
    assert!(matches!(reopen(FORMAT), Error::Locked(_)));
}

#[tokio::test]
async fn an_older_store_opens_whole_and_is_then_too_new_for_its_own_release() {
    let dir = tempfile::tempdir().unwrap();
    let as_before = || {
        Store::open(
            dir.path(),
            Format {
                version: 1,
                ..FORMAT
            },
            1 << 20,
        )
    };
    let running = as_before().unwrap();
    put(&running, &["kept"]).await;
    assert!(matches!(open(dir.path()), Err(Error::Locked(_))));
    drop(running);
    drop(as_before().unwrap());

    let upgraded = open(dir.path()).unwrap();
    let rows = upgraded.peek(|txn| txn.scan(&WORDS, Span::all(), 9));
    assert_eq!(words(rows), ["kept"]);
    assert!(matches!(as_before(), Err(Error::Newer { found: 2, .. })));
}

#[tokio::test]
async fn a_store_that_lost_commits_is_reported_and_not_opened_empty() {
    let dir = tempfile::tempdir().unwrap();
    put(&open(dir.path()).unwrap(), &["precious"]).await;
    let copy = tempfile::tempdir().unwrap();
    for name in ["FORMAT", "COMMITS"] {
        fs::copy(dir.path().join(name), copy.path().join(name)).unwrap();
    }
    assert!(matches!(open(copy.path()), Err(Error::Damaged(_))));
}

#[tokio::test]
async fn a_backup_restores_whole_or_not_at_all() {
    let root = tempfile::tempdir().unwrap();
    let path = |name| root.path().join(name);
    let store = open(&path("old")).unwrap();
    put(&store, &["a", "b"]).await;
    fs::write(path("old/extra.key"), "beside").unwrap();
    fs::write(path("old/sessions"), "never restored").unwrap();
    file::replace_with(&path("backup"), |out| backup::write(&store, out)).unwrap();

    backup::restore(&path("backup"), &path("new"), None).unwrap();
    assert_eq!(
        words(
            open(&path("new"))
                .unwrap()
                .peek(|txn| txn.scan(&WORDS, Span::all(), 9))
        ),
        ["a", "b"]
    );
    assert_eq!(fs::read(path("new/extra.key")).unwrap(), b"beside");
    assert!(!path("new/sessions").exists());
    assert!(matches!(
        backup::restore(&path("backup"), &path("new"), None),
        Err(Error::NotEmpty(_))
    ));

    let whole = fs::read(path("backup")).unwrap();
    for at in 20..whole.len() {
        let mut flipped = whole.clone();
        flipped[at] ^= 1;
        for broken in [&flipped[..], &whole[..at]] {
            fs::write(path("broken"), broken).unwrap();
            assert!(
                backup::restore(&path("broken"), &path("never"), None).is_err(),
                "byte {at}"
            );
        }
    }
    assert!(!path("never").exists());
}

#[test]
fn key_files_are_private_and_versioned() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("key");
    file::save(&path, FORMAT, &"secret".to_string()).unwrap();
    assert_eq!(
        fs::metadata(&path).unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert!(matches!(
        file::load::<String>(
            &path,
            Format {
                version: 1,
                ..FORMAT
            }
        ),
        Err(Error::Newer { .. })
    ));
    assert_eq!(
        file::load_once::<String>(&path, FORMAT).unwrap().as_deref(),
        Some("secret")
    );
    assert_eq!(file::load_once::<String>(&path, FORMAT).unwrap(), None);
}

#[tokio::test]
async fn a_queue_that_keeps_being_emptied_keeps_its_disk_use_bounded() {
    let dir = tempfile::tempdir().unwrap();
    let (store, mut largest) = (open(dir.path()).unwrap(), 0);
    // 120 MB pass through, and never more than 0.4 MB wait.
    for _ in 0..300 {
        let turn = store.write(|txn| {
            let (queue, entry) = (Queue::new(WORDS, "lane"), "x".repeat(4000));
            queue.pop(txn, 100)?;
            (0..100).try_for_each(|_| queue.push(txn, &entry))
        });
        turn.await.unwrap();
        largest = largest.max(fs::metadata(dir.path().join("store/db")).unwrap().len());
    }
    assert!(largest < 40 << 20, "{largest}");
}

fn open_buffered(dir: &Path, buffer_bytes: u64) -> Result<Store, Error> {
    patiently(|| Store::open_buffered(dir, FORMAT, 1 << 20, buffer_bytes))
}

/// On a busy machine, sled's lock can outlast the patience of one opening.
fn patiently(open: impl Fn() -> Result<Store, Error>) -> Result<Store, Error> {
    let mut tries = std::iter::repeat_with(open).take(60);
    let opened = tries.find(|opened| !matches!(opened, Err(Error::Locked(_))));
    opened.unwrap()
}

fn logs(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir.join("buffer")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

async fn until_folded(log: &Path) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while log.exists() {
        assert!(Instant::now() < deadline, "{} stays", log.display());
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Sets the rows of these numbers to `value`, or deletes them.
async fn set(store: &Store, numbers: impl Iterator<Item = u32>, value: Option<String>) {
    let keys: Vec<_> = numbers.map(u32::to_be_bytes).collect();
    let write = store.write(move |txn| {
        for key in keys {
            match &value {
                Some(value) => txn.put(&WORDS, key, value),
                None => txn.delete(&WORDS, key),
            }
        }
        Ok::<_, Error>(())
    });
    write.await.unwrap();
}

fn all_words(store: &Store) -> Vec<String> {
    words(store.peek(|txn| txn.scan(&WORDS, Span::all(), usize::MAX)))
}

#[tokio::test]
async fn a_scan_of_any_length_passes_over_runs_of_buffered_deletions() {
    let dir = tempfile::tempdir().unwrap();
    let even = (0..300).step_by(2);
    set(&open(dir.path()).unwrap(), even, Some("old".into())).await;
    let store = open_buffered(dir.path(), 1 << 30).unwrap();
    set(&store, (0..300).step_by(5), Some("new".into())).await;
    set(&store, (0..40).chain(100..200).chain(280..400), None).await;
    let expected = (40..100u32).chain(200..280).filter_map(|n| {
        let word = if n % 5 == 0 { "new" } else { "old" };
        (n % 5 == 0 || n % 2 == 0).then(|| (n.to_be_bytes().to_vec(), word.to_string()))
    });
    let mut expected: Vec<_> = expected.collect();
    for span in [Span::all(), Span::all().backwards()] {
        for limit in 0..100 {
            let rows = store.peek(|txn| txn.scan(&WORDS, span.clone(), limit));
            assert_eq!(rows.unwrap(), expected[..limit.min(expected.len())]);
        }
        expected.reverse();
    }
}

#[tokio::test]
async fn new_rows_are_folded_long_before_the_buffer_is_full() {
    let dir = tempfile::tempdir().unwrap();
    let store = open_buffered(dir.path(), 9 << 20).unwrap();
    let log = logs(dir.path()).remove(0);
    set(&store, 0..2000, Some("x".repeat(1000))).await;
    until_folded(&log).await;
    drop(store);
    let store = open_buffered(dir.path(), 9 << 20).unwrap();
    assert_eq!(all_words(&store), vec!["x".repeat(1000); 2000]);
}

#[tokio::test]
async fn changing_rows_stay_in_the_buffer_from_their_first_change() {
    let dir = tempfile::tempdir().unwrap();
    set(&open(dir.path()).unwrap(), 0..2000, Some("x".repeat(1000))).await;
    let store = open_buffered(dir.path(), 9 << 20).unwrap();
    let before = logs(dir.path());
    for round in 0..3 {
        set(&store, 0..2000, Some(format!("{round:1000}"))).await;
        // More than may wait alone, but fewer than the changing ones.
        let new = 2000 + 400 * round..2400 + 400 * round;
        set(&store, new, Some("x".repeat(1000))).await;
    }
    put(&store, &[]).await;
    assert_eq!(logs(dir.path()), before);
}

#[tokio::test]
async fn a_log_holds_a_bounded_number_of_writes_even_across_restarts() {
    let dir = tempfile::tempdir().unwrap();
    // That allows 1,000 writes to a log.
    let reopen = || open_buffered(dir.path(), 24_000).unwrap();
    drop(reopen());
    let log = logs(dir.path()).remove(0);
    for _ in 0..2 {
        let store = reopen();
        for round in 0..4 {
            set(&store, 0..100, Some(round.to_string())).await;
        }
    }
    let store = reopen();
    assert_eq!(logs(dir.path()), std::slice::from_ref(&log));
    for round in 0..7 {
        set(&store, 0..100, Some(round.to_string())).await;
    }
    until_folded(&log).await;
    assert_eq!(all_words(&store), ["6"; 100]);
}

#[tokio::test]
async fn a_tool_that_writes_to_a_stopped_store_begins_no_log() {
    let dir = tempfile::tempdir().unwrap();
    put(&open_buffered(dir.path(), 1 << 20).unwrap(), &["a"]).await;
    let before = logs(dir.path());
    let mut log = fs::read(&before[0]).unwrap();
    let made_at = log.iter().position(|byte| *byte == b'\n').unwrap() + 1;
    log[made_at..][..8].fill(0);
    fs::write(&before[0], log).unwrap();

    let store = patiently(|| backup::open_stopped(dir.path())).unwrap();
    put(&store, &["b"]).await;
    put(&store, &["c"]).await;
    assert_eq!(logs(dir.path()), before);
    drop(store);
    let store = open_buffered(dir.path(), 1 << 20).unwrap();
    put(&store, &["d"]).await;
    put(&store, &[]).await;
    assert_ne!(logs(dir.path()), before);
    assert_eq!(all_words(&store), ["a", "b", "c", "d"]);
}

#[tokio::test]
async fn damage_before_a_logs_last_commit_is_reported_even_without_the_count() {
    let dir = tempfile::tempdir().unwrap();
    let store = open_buffered(dir.path(), 1 << 20).unwrap();
    let (log, mut ends) = (logs(dir.path()).remove(0), Vec::new());
    for word in [&["a"], &["b"], &["c"], &["d"]] {
        put(&store, word).await;
        ends.push(fs::read(&log).unwrap().len());
    }
    drop(store);
    fs::remove_file(dir.path().join("COMMITS")).unwrap();
    let whole = fs::read(&log).unwrap();
    // A length, a record, and two whole commits.
    for place in [ends[0]..ends[0] + 1, ends[2] - 1..ends[2], ends[0]..ends[2]] {
        let mut rotten = whole.clone();
        rotten[place].iter_mut().for_each(|byte| *byte ^= 1);
        fs::write(&log, &rotten).unwrap();
        let opened = open_buffered(dir.path(), 1 << 20);
        assert!(matches!(opened, Err(Error::Damaged(_))));
        assert_eq!(fs::read(&log).unwrap(), rotten);
    }
    fs::write(&log, &whole[..ends[3] - 1]).unwrap();
    let store = open_buffered(dir.path(), 1 << 20).unwrap();
    assert_eq!(all_words(&store), ["a", "b", "c"]);
}

/// The test runs itself as the process whose sync fails.
#[tokio::test]
#[ignore = "needs strace"]
async fn a_start_does_not_build_on_a_commit_whose_sync_failed() {
    const FAILING: &str = "GRIDSEAL_TEST_FAILING";
    if let Some(dir) = std::env::var_os(FAILING) {
        let store = open_buffered(dir.as_ref(), 1 << 20).unwrap();
        put(&store, &["b"]).await;
        let write = store.write(|txn| {
            txn.delete(&WORDS, "a");
            Ok::<_, Error>(())
        });
        assert!(write.await.is_err());
        return;
    }
    let root = tempfile::tempdir().unwrap();
    let (dir, trace) = (root.path().join("store"), root.path().join("trace"));
    put(&open_buffered(&dir, 1 << 20).unwrap(), &["a"]).await;
    let failing = Command::new("strace")
        .args("-f -qq -e trace=pwrite64,fdatasync".split(' '))
        .args(["-e", "inject=fdatasync:error=EIO:when=2", "-P"])
        .args([&logs(&dir)[0], Path::new("-o"), &trace])
        .arg(std::env::current_exe().unwrap())
        .args(["--ignored", "a_commit_whose_sync_failed"])
        .env(FAILING, &dir)
        .output()
        .unwrap();
    assert!(failing.status.success(), "{failing:?}");
    // The start wrote the last commit again, and each of the two others was written once.
    let trace = fs::read_to_string(trace).unwrap();
    assert_eq!(trace.matches("pwrite64(").count(), 3, "{trace}");
    let store = open_buffered(&dir, 1 << 20).unwrap();
    assert_eq!(all_words(&store), ["a", "b"]);
}

/// The test runs itself on a small disk that only it can see.
#[tokio::test]
#[ignore = "needs the right to mount"]
async fn deletions_are_folded_on_a_disk_that_takes_no_new_data() {
    const DISK: &str = "GRIDSEAL_TEST_DISK";
    let Some(disk) = std::env::var_os(DISK).map(PathBuf::from) else {
        let disk = tempfile::tempdir().unwrap();
        let inner = Command::new("unshare")
            .args(["--map-root-user", "--mount", "sh", "-c"])
            .arg(format!(
                r#"mount -t tmpfs -o size=16m tmpfs "${DISK}" && exec "$0" "$@""#
            ))
            .arg(std::env::current_exe().unwrap())
            .args(["--ignored", "a_disk_that_takes_no_new_data"])
            .env(DISK, disk.path())
            .output()
            .unwrap();
        assert!(inner.status.success(), "{inner:?}");
        return;
    };
    let dir = disk.join("store");
    let store = open_buffered(&dir, 1 << 30).unwrap();
    set(&store, 0..100, Some("erased".into())).await;
    let log = logs(&dir).remove(0);
    fs::write(disk.join("ballast"), vec![1; 14 << 20]).unwrap();
    assert!(!store.has_room());
    set(&store, 1..100, None).await;
    until_folded(&log).await;
    drop(store);
    let store = open_buffered(&dir, 1 << 30).unwrap();
    assert_eq!(all_words(&store), ["erased"]);
}

#[tokio::test]
async fn a_small_buffer_loses_nothing_when_it_is_reopened_in_the_middle_of_its_folds() {
    let (dir, rng) = (tempfile::tempdir().unwrap(), &mut StdRng::seed_from_u64(1));
    let mut model = BTreeMap::new();
    for buffer_bytes in [10_000, 400_000, 2_000_000].repeat(2) {
        let store = open_buffered(dir.path(), buffer_bytes).unwrap();
        assert!(all_words(&store).iter().eq(model.values()));
        for _ in 0..20 {
            let start = rng.random_range(0..2000);
            let numbers = (start..start + 300).step_by(rng.random_range(1..4));
            let value = rng.random_ratio(3, 4).then(|| format!("{start:300}"));
            for number in numbers.clone() {
                match &value {
                    Some(value) => model.insert(number, value.clone()),
                    None => model.remove(&number),
                };
            }
            set(&store, numbers, value).await;
        }
        assert!(all_words(&store).iter().eq(model.values()));
    }
}
