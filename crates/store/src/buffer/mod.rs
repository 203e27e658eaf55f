//! Keeps recent writes out of sled, which rewrites a whole page when a few of its keys change.
//!
//! A commit is appended to a log, and its rows stay in memory, where they hide sled's. From time to
//! time a new log is begun. Some while later, the rows that have not been written since are *folded*
//! into sled, and the older log is deleted. So a row that keeps changing never reaches sled.
//!
//! The latest value of each row in memory is in one of the two logs. Reading those again therefore
//! gives the right rows, however much of a fold sled has kept.

mod bytes;
mod log;
mod patch;
mod record;
mod rows;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::RwLock;
use prost::Message;

use self::log::Log;
pub(crate) use self::rows::Rows;
use self::rows::{Generation, Row};
use crate::disk::{Disk, Sled, Tuning, failed};
use crate::overlay::{self, Writes};
use crate::{Error, Format, Store, file};

pub(crate) const DIR: &str = "buffer";
/// No table's keys begin with a NUL.
const PROGRESS_KEY: &[u8] = b"\0buffer";

/// How far sled has got. A store that has this has a buffer.
#[derive(Message)]
struct Progress {
    /// The oldest log that is still needed.
    #[prost(uint64, tag = "1")]
    log: u64,
    /// That log's rows below this key are folded. It is empty until its fold begins.
    #[prost(bytes = "vec", tag = "2")]
    folded_before: Vec<u8>,
    /// How many there were by then. sled lacks rows that only those commits have.
    #[prost(uint64, tag = "3")]
    commits: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// Past this, rows are folded even though they may soon change again.
    memory_bytes: usize,
    /// The same for new rows, once they also outweigh the others. Most never change, so they gain
    /// nothing by waiting.
    new_bytes: usize,
    /// The time that a start takes goes by these, more than by their bytes.
    log_writes: usize,
    /// A log may always grow to this size, and otherwise to a multiple of the rows in memory. A longer
    /// one writes fewer rows whole, and takes longer to read at a start.
    log_bytes: usize,
    /// Erased data must not stay in a log for long.
    log_age: Duration,
    /// How much is folded at once. Readers wait meanwhile.
    step_bytes: usize,
}

const LOG_TO_MEMORY: usize = 4;
/// A provider's default then leaves 64 MiB for new rows, which holds its live stream.
const MEMORY_TO_NEW: usize = 9;
/// A log then has about eight writes for each row of a full buffer.
const MEMORY_PER_LOG_WRITE: usize = 24;
/// Rows take about this many times their memory in sled.
const SLED_TO_MEMORY: u64 = 2;
/// Folding goes on until the disk is down to its reserve divided by this.
const RESERVE_TO_FLOOR: u64 = 4;
/// Passing over a row is about this many times quicker than folding it.
const PASSING_SPEED: usize = 4;

impl Default for Limits {
    fn default() -> Self {
        Self {
            memory_bytes: usize::MAX,
            new_bytes: usize::MAX,
            log_writes: usize::MAX,
            log_bytes: 4 << 20,
            log_age: Duration::from_secs(2 * 3600),
            step_bytes: 64 << 10,
        }
    }
}

impl Store {
    /// As [`Store::open`], for a store whose rows change again and again: up to `buffer_bytes` of
    /// them are kept in memory and in a log. From then on it has that log, however it is opened.
    pub fn open_buffered(
        dir: &Path,
        format: Format,
        cache_bytes: u64,
        buffer_bytes: u64,
    ) -> Result<Self, Error> {
        let tuning = Tuning {
            cache_bytes,
            rests_when_idle: false,
        };
        let memory_bytes = buffer_bytes.try_into().unwrap_or(usize::MAX);
        let limits = Limits {
            memory_bytes,
            new_bytes: memory_bytes / MEMORY_TO_NEW,
            log_writes: memory_bytes / MEMORY_PER_LOG_WRITE,
            ..Limits::default()
        };
        let (disk, mut syncer) = Disk::open(dir, format, tuning)?;
        syncer.use_buffer(dir, limits)?;
        Self::on_disk(dir, (disk, syncer))
    }
}

/// The writer's end of the buffer. The rows are in the [`Disk`].
pub(crate) struct Buffer {
    dir: PathBuf,
    pub(crate) limits: Limits,
    log: Log,
    generation: Generation,
    progress: Progress,
    /// How many bytes must be folded before the next commit.
    owed: usize,
    /// About how much memory has gone, since the start, to deletions and to rows that the store did
    /// not have. A row that it had is changing, even if this is the buffer's first sight of it.
    new_bytes: usize,
    /// The part of that which goes with the older log.
    older_new_bytes: usize,
    /// Whether the disk will soon have no room for the rows.
    is_cramped: bool,
}

impl Buffer {
    /// Gives a buffer to the store in `dir`, which has had `commits` without one.
    pub(crate) fn create(dir: &Path, sled: &mut Sled, commits: u64) -> Result<Self, Error> {
        let logs = dir.join(DIR);
        file::create_dir(&logs)?;
        file::sync(dir)?;
        // An interrupted start may have left an empty log. Any other means that sled has lost track.
        for first in log_numbers(&logs)? {
            Log::open(&logs, first, |_| None)?;
            file::remove(&Log::path(&logs, first))?;
        }
        let mut buffer = Self {
            log: Log::create(&logs, commits + 1)?,
            dir: logs,
            limits: Limits::default(),
            generation: Generation::default(),
            progress: Progress {
                log: commits + 1,
                ..Progress::default()
            },
            owed: 0,
            new_bytes: 0,
            older_new_bytes: 0,
            is_cramped: false,
        };
        buffer.save_progress(sled)?;
        Ok(buffer)
    }

    /// Reads the logs of the store in `dir` into `rows`, if it has a buffer. It changes no file.
    pub(crate) fn read(dir: &Path, db: &sled::Db, rows: &mut Rows) -> Result<Option<Self>, Error> {
        let Some(progress) = db.get(PROGRESS_KEY).map_err(failed)? else {
            return Ok(None);
        };
        let progress = Progress::decode(&*progress).map_err(|error| Error::damaged(dir, error))?;
        let (dir, mut generation) = (dir.join(DIR), Generation::default());
        let mut read = |first, start: &[u8], generation| {
            Log::open(&dir, first, |record| {
                record::replay(record, start, rows, generation)
            })
        };
        let mut log = read(progress.log, &progress.folded_before, generation)?;
        let mut later = log_numbers(&dir)?;
        later.retain(|first| *first > progress.log);
        if later.contains(&log.next) {
            later.retain(|first| *first != log.next);
            generation = generation.other();
            log = read(log.next, &[], generation)?;
        }
        if !later.is_empty() || log.next <= progress.commits {
            return Err(Error::damaged(&dir, "commits are missing"));
        }
        Ok(Some(Self {
            dir,
            limits: Limits::default(),
            log,
            generation,
            progress,
            owed: 0,
            new_bytes: 0,
            older_new_bytes: 0,
            is_cramped: false,
        }))
    }

    /// Clears up after a crash, once the store has proved whole and sled is synced.
    pub(crate) fn mend(&self) -> Result<(), Error> {
        self.log.mend().map_err(Error::io(&self.dir))?;
        file::sync(&self.dir)?;
        self.remove_folded_logs()
    }

    pub(crate) fn commits(&self) -> u64 {
        self.log.next - 1
    }

    /// Makes `writes` durable, and then visible.
    pub(crate) fn commit(&mut self, disk: &RwLock<Disk>, writes: &Writes) -> Result<(), Error> {
        let generation = self.generation;
        let record = record::encode(writes, &disk.read().buffered, generation);
        self.log.append(&record, writes.len()).map_err(failed)?;
        let (mut locked, mut entered) = (disk.write(), Vec::new());
        let rows = &mut locked.buffered;
        for (key, value) in writes {
            let (value, before) = (value.as_deref(), rows.bytes());
            let was_there = rows.insert(key, Row { generation, value });
            if value.is_none() {
                self.new_bytes = (self.new_bytes + rows.bytes()).saturating_sub(before);
            } else if !was_there {
                entered.push((key, rows.bytes().saturating_sub(before)));
            }
        }
        drop(locked);
        let disk = disk.read();
        for (key, bytes) in entered {
            if !disk.db.contains_key(key).map_err(failed)? {
                self.new_bytes += bytes;
            }
        }
        // Once the log is full, folding must outpace writing, or neither would be bounded.
        let is_full = self.is_filled_to(1, &disk.buffered);
        self.owed = if is_full {
            2 * overlay::size(writes)
        } else {
            0
        };
        Ok(())
    }

    /// Whether [`Buffer::tidy`] should come before further commits.
    pub(crate) fn is_behind(&self) -> bool {
        self.owed > 0
    }

    /// Begins a new log or folds a few rows, and says whether either was due.
    pub(crate) fn tidy(&mut self, disk: &RwLock<Disk>, sled: &mut Sled) -> Result<bool, Error> {
        // Near a full disk nothing waits: the rows must fit, and only sled can reuse what is deleted.
        let (room, rows_bytes) = (sled.room(), disk.read().buffered.bytes() as u64);
        self.is_cramped = room.free < room.reserve + SLED_TO_MEMORY * rows_bytes;
        let has_older_log = self.progress.log != self.log.first;
        let is_due = if has_older_log {
            // Halfway through a log, the rows that keep changing have all been written to it.
            !self.progress.folded_before.is_empty() || self.is_filled_to(2, &disk.read().buffered)
        } else {
            !self.log.is_empty() && self.is_filled_to(1, &disk.read().buffered)
        };
        if !is_due || room.free < room.reserve / RESERVE_TO_FLOOR {
            return Ok(false);
        }
        if has_older_log {
            self.fold_some(disk, sled)?;
        } else {
            self.log = Log::create(&self.dir, self.log.next).map_err(failed)?;
            self.generation = self.generation.other();
            self.older_new_bytes = self.new_bytes;
        }
        Ok(true)
    }

    /// Whether the log has reached its limits divided by `divisor`.
    fn is_filled_to(&self, divisor: u32, rows: &Rows) -> bool {
        let log_bytes = self.limits.log_bytes.max(LOG_TO_MEMORY * rows.bytes());
        let changing_bytes = rows.bytes().saturating_sub(self.new_bytes);
        self.is_cramped
            || rows.bytes() > self.limits.memory_bytes
            || self.new_bytes > self.limits.new_bytes.max(changing_bytes)
            || self.log.writes >= self.limits.log_writes / divisor as usize
            || self.log.record_bytes >= log_bytes / divisor as usize
            || self.log.age() >= self.limits.log_age / divisor
    }

    fn fold_some(&mut self, disk: &RwLock<Disk>, sled: &mut Sled) -> Result<(), Error> {
        let (mut disk, mut folded, mut rest) = (disk.write(), Vec::new(), None);
        let (mut bytes, mut has_written) = (0, false);
        for (key, row) in disk.buffered.range(&self.progress.folded_before, None) {
            if bytes >= self.limits.step_bytes {
                rest = Some(key);
                break;
            }
            let stays = row.generation == self.generation;
            // Of a row that stays in memory, sled must not keep an old value: it may hold erased data.
            has_written |= match row.value.filter(|_| !stays) {
                Some(value) => sled.db.insert(&key, value).map(|_| true),
                None => sled.db.remove(&key).map(|old| old.is_some()),
            }
            .map_err(failed)?;
            let size = key.len() + row.value.map_or(0, <[u8]>::len);
            if stays {
                bytes += size.div_ceil(PASSING_SPEED);
            } else {
                bytes += size;
                folded.push(key);
            }
        }
        folded.iter().for_each(|key| disk.buffered.remove(key));
        drop(disk);

        let is_done = rest.is_none();
        self.owed = self.owed.saturating_sub(bytes);
        self.progress.folded_before = rest.unwrap_or_default();
        if is_done {
            self.progress.log = self.log.first;
            self.new_bytes = self.new_bytes.saturating_sub(self.older_new_bytes);
            self.save_progress(sled)?;
            self.remove_folded_logs().map_err(failed)?;
        } else if has_written {
            self.save_progress(sled)?;
        }
        Ok(())
    }

    /// sled recovers all that was done up to some moment, so this is never ahead of the rows.
    fn save_progress(&mut self, sled: &mut Sled) -> Result<(), Error> {
        self.progress.commits = self.commits();
        let progress = self.progress.encode_to_vec();
        sled.db.insert(PROGRESS_KEY, progress).map_err(failed)?;
        sled.sync()
    }

    fn remove_folded_logs(&self) -> Result<(), Error> {
        let numbers = log_numbers(&self.dir)?.into_iter();
        numbers
            .filter(|first| *first < self.progress.log)
            .try_for_each(|first| file::remove(&Log::path(&self.dir, first)))
    }
}

fn log_numbers(dir: &Path) -> Result<Vec<u64>, Error> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(dir).map_err(Error::io(dir))? {
        let name = entry.map_err(Error::io(dir))?.file_name();
        numbers.extend(name.to_str().and_then(|name| name.parse::<u64>().ok()));
    }
    Ok(numbers)
}
