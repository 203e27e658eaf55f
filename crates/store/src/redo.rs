//! Makes a few writes atomic at the cost of one write to the disk, where a batch of sled's costs two.
//!
//! They are noted under one key, made one by one, and the note is removed. sled recovers all that
//! was done up to some moment, so after a crash either none was made, or all were, or the note is
//! there to make them again.

use prost::Message;

use crate::overlay::{self, Writes};

/// No table's keys begin with a NUL.
const NOTE_KEY: &[u8] = b"\0redo";
/// Beyond this, writing everything twice saves nothing.
const MAX_BYTES: usize = 2048;

#[derive(Message)]
pub(crate) struct Note {
    #[prost(message, repeated, tag = "1")]
    writes: Vec<Write>,
}

#[derive(Message)]
struct Write {
    #[prost(bytes = "vec", tag = "1")]
    key: Vec<u8>,
    /// Absent for a deletion.
    #[prost(bytes = "vec", optional, tag = "2")]
    value: Option<Vec<u8>>,
}

impl Note {
    /// Nothing, if `writes` are too many.
    pub(crate) fn of(writes: &Writes) -> Option<Self> {
        let copy = |(key, value): (&Vec<u8>, &Option<Vec<u8>>)| Write {
            key: key.clone(),
            value: value.clone(),
        };
        (overlay::size(writes) <= MAX_BYTES).then(|| Self {
            writes: writes.iter().map(copy).collect(),
        })
    }

    pub(crate) fn apply(self, db: &sled::Db) -> sled::Result<()> {
        db.insert(NOTE_KEY, self.encode_to_vec())?;
        for Write { key, value } in self.writes {
            match value {
                Some(value) => db.insert(key, value)?,
                None => db.remove(key)?,
            };
        }
        db.remove(NOTE_KEY).map(drop)
    }
}

/// Finishes the writes that a crash cut short, if there are any.
pub(crate) fn recover(db: &sled::Db) -> sled::Result<()> {
    match db.get(NOTE_KEY)? {
        Some(note) => Note::decode(&*note)
            .map_err(std::io::Error::other)?
            .apply(db),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use crate::{Format, Store, Table};

    const NUMBERS: Table<u64> = Table::new("numbers");

    /// A power cut leaves some prefix of what sled was appending.
    #[tokio::test]
    async fn a_routine_commit_that_is_cut_anywhere_is_whole_or_absent() {
        let dir = tempfile::tempdir().unwrap();
        let format = Format {
            kind: "test",
            version: 1,
        };
        let open =
            |name: &str| Store::open_on_flash(&dir.path().join(name), format, 1 << 20).unwrap();
        let (store, mut logs) = (open("whole"), Vec::new());
        for value in [1, 2] {
            let written = store.write(move |txn| {
                txn.mark_routine();
                ["a", "b", "c"]
                    .iter()
                    .for_each(|key| txn.put(&NUMBERS, key, &value));
                Ok::<_, crate::Error>(())
            });
            written.await.unwrap();
            logs.push(std::fs::read(dir.path().join("whole/store/db")).unwrap());
        }

        let differs = |index: &usize| logs[0].get(*index).unwrap_or(&0) != &logs[1][*index];
        let changed: Vec<_> = (0..logs[1].len()).filter(differs).collect();
        let mut outcomes = Vec::new();
        for cut in changed.iter().step_by(12).copied().chain([logs[1].len()]) {
            let (name, mut log) = (cut.to_string(), logs[1][..cut].to_vec());
            let copy = dir.path().join(&name);
            std::fs::create_dir_all(copy.join("store")).unwrap();
            for file in ["FORMAT", "COMMITS", "store/conf"] {
                std::fs::copy(dir.path().join("whole").join(file), copy.join(file)).unwrap();
            }
            log.extend(logs[0].get(cut..).unwrap_or_default());
            std::fs::write(copy.join("store/db"), log).unwrap();
            let store = open(&name);
            outcomes
                .push(["a", "b", "c"].map(|key| store.peek(|txn| txn.get(&NUMBERS, key)).unwrap()));
        }
        outcomes.dedup();
        assert_eq!(outcomes, [[Some(1); 3], [Some(2); 3]]);
    }
}
