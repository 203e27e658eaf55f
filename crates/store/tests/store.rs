//! The store, its queues, files and backups, on a real disk.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use gridseal_store::{Error, Format, Queue, Span, Store, Table, backup, file, key};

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
