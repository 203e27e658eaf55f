//! sled, and what it takes to make it durable.

use std::collections::HashSet;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::RwLock;

use crate::buffer::{self, Buffer};
use crate::overlay::{self, Row, Source, Writes};
use crate::redo::{self, Note};
use crate::{Error, Format, file};

pub(crate) const FORMAT_FILE: &str = "FORMAT";
const SLED_DIR: &str = "store";
const LOG_FILE: &str = "db";
const CONF_FILE: &str = "conf";
/// Counts commits outside sled, which drops a damaged end of its log without a word.
const WITNESS_FILE: &str = "COMMITS";
const MAX_WITNESS_LAG: Duration = Duration::from_secs(3600);
/// The same count inside sled, until there is a buffer. No table's keys begin with a NUL.
const COMMITS_KEY: &[u8] = b"\0commits";
/// sled's lock can outlast the process or handle that held it.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
/// sled does not recover from a failed write, so new data stops this far short of a full disk.
const RESERVE_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Tuning {
    pub(crate) cache_bytes: u64,
    /// Without sled's own thread, which collects garbage and syncs twice a second. Garbage is then
    /// collected only along with writes.
    pub(crate) rests_when_idle: bool,
}

pub(crate) struct Disk {
    pub(crate) db: sled::Db,
    /// These hide sled's. There are none in a store without a buffer.
    pub(crate) buffered: buffer::Rows,
}

impl Disk {
    /// Opens or creates the store in `dir`. An older one is labelled with the present version.
    pub(crate) fn open(
        dir: &Path,
        format: Format,
        tuning: Tuning,
    ) -> Result<(Self, Syncer), Error> {
        file::create_dir(dir)?;
        let format_path = dir.join(FORMAT_FILE);
        if file::load::<()>(&format_path, format)?.is_none() {
            if dir.join(SLED_DIR).exists() {
                return Err(Error::damaged(
                    dir,
                    format_args!("{FORMAT_FILE} is missing"),
                ));
            }
            file::save(&format_path, format, &())?;
        }
        let opened = Self::open_unlabelled(dir, tuning)?;
        // An earlier release must not take up what this one writes. It cannot be running, since
        // sled's lock is held.
        let label = std::fs::read(&format_path).map_err(Error::io(&format_path))?;
        if !label.starts_with(format.header().as_bytes()) {
            file::save(&format_path, format, &())?;
        }
        Ok(opened)
    }

    pub(crate) fn open_unlabelled(dir: &Path, tuning: Tuning) -> Result<(Self, Syncer), Error> {
        let witness_path = dir.join(WITNESS_FILE);
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(false);
        let witness = options
            .open(&witness_path)
            .map_err(Error::io(&witness_path))?;

        let path = dir.join(SLED_DIR);
        file::create_dir(&path)?;
        let (db, mut buffered) = (open_sled(dir, tuning)?, buffer::Rows::default());
        redo::recover(&db).map_err(|error| Error::damaged(dir, error))?;
        let buffer = Buffer::read(dir, &db, &mut buffered)?;
        let commits = match &buffer {
            Some(buffer) => buffer.commits(),
            None => Source::get(&*db, COMMITS_KEY)?
                .and_then(|count| count.try_into().ok())
                .map_or(0, u64::from_be_bytes),
        };
        let mut witnessed = [0; 8];
        if witness.read_exact_at(&mut witnessed, 0).is_ok()
            && u64::from_be_bytes(witnessed) > commits
        {
            let witnessed = u64::from_be_bytes(witnessed);
            return Err(Error::damaged(
                dir,
                format_args!("it holds {commits} of {witnessed} commits"),
            ));
        }

        let log_path = path.join(LOG_FILE);
        let log = File::open(&log_path).map_err(Error::io(&log_path))?;
        for created in [&path.join(CONF_FILE), &path, dir] {
            file::sync(created)?;
        }
        let mut sled = Sled {
            db: db.clone(),
            log,
            blobs: path.join("blobs"),
            synced_blobs: HashSet::new(),
        };
        if let Some(buffer) = &buffer {
            sled.sync()?;
            buffer.mend()?;
        }
        let syncer = Syncer {
            sled,
            buffer,
            tidies: false,
            witness,
            witnessed_at: None,
            commits,
        };
        Ok((Self { db, buffered }, syncer))
    }

    /// Makes `writes` visible, all or none, in a store without a buffer. They are durable after
    /// [`Syncer::sync`].
    pub(crate) fn apply(&self, writes: Writes) -> Result<(), Error> {
        let mut batch = sled::Batch::default();
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            }
        }
        self.db.apply_batch(batch).map_err(failed)
    }

    /// The same, with less wear if the writes are few.
    fn apply_routine(&self, writes: Writes) -> Result<(), Error> {
        match Note::of(&writes) {
            Some(note) => note.apply(&self.db).map_err(failed),
            None => self.apply(writes),
        }
    }
}

impl Source for Disk {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        match self.buffered.get(key) {
            Some(row) => Ok(row.value.map(<[u8]>::to_vec)),
            None => Source::get(&*self.db, key),
        }
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Row>, Error> {
        let buffered = self.buffered.range(start, Some(end));
        let written = buffered.map(|(key, row)| (key, row.value));
        overlay::scan_over(&*self.db, written, (start, end), direction, limit)
    }
}

impl Source for sled::Tree {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let value = sled::Tree::get(self, key).map_err(failed)?;
        Ok(value.map(|value| value.to_vec()))
    }

    fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Row>, Error> {
        let mut range = self.range(start..end);
        let pairs = std::iter::from_fn(|| (direction.step)(&mut range));
        pairs.take(limit).map(row).collect()
    }
}

/// Which way a scan goes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Direction {
    pub(crate) is_backwards: bool,
    /// sled's backward step holds a constant of 1 MiB. Named only here, it stays out of the meter agent.
    step: fn(&mut sled::Iter) -> Option<<sled::Iter as Iterator>::Item>,
}

impl Direction {
    pub(crate) const BACKWARDS: Self = Self {
        is_backwards: true,
        step: sled::Iter::next_back,
    };
}

impl Default for Direction {
    fn default() -> Self {
        Self {
            is_backwards: false,
            step: sled::Iter::next,
        }
    }
}

/// The writer's end of the disk.
pub(crate) struct Syncer {
    sled: Sled,
    buffer: Option<Buffer>,
    /// Only the service does. A tool may run as another user, whose new log the service could not open.
    tidies: bool,
    witness: File,
    witnessed_at: Option<Instant>,
    commits: u64,
}

impl Syncer {
    /// From now on, commits go to a buffer.
    pub(crate) fn use_buffer(&mut self, dir: &Path, limits: buffer::Limits) -> Result<(), Error> {
        let buffer = match self.buffer.take() {
            Some(buffer) => buffer,
            None => Buffer::create(dir, &mut self.sled, self.commits)?,
        };
        self.buffer.insert(buffer).limits = limits;
        self.tidies = true;
        Ok(())
    }

    /// Makes `writes` visible and durable, all or none.
    pub(crate) fn commit(
        &mut self,
        disk: &RwLock<Disk>,
        writes: Writes,
        is_routine: bool,
    ) -> Result<(), Error> {
        if let Some(buffer) = &mut self.buffer {
            buffer.commit(disk, &writes)?;
            self.commits = buffer.commits();
            return self.witness(is_routine);
        }
        let apply = if is_routine {
            Disk::apply_routine
        } else {
            Disk::apply
        };
        apply(&disk.write(), writes)?;
        self.sync(is_routine)
    }

    /// Takes a step of the buffer's work, as [`Buffer::tidy`] does.
    pub(crate) fn tidy(&mut self, disk: &RwLock<Disk>) -> Result<bool, Error> {
        match &mut self.buffer {
            Some(buffer) if self.tidies => buffer.tidy(disk, &mut self.sled),
            _ => Ok(false),
        }
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.buffer.as_ref().is_some_and(Buffer::is_behind)
    }

    pub(crate) fn has_room(&self) -> bool {
        has_room(&self.sled.blobs)
    }

    /// Makes everything applied so far a commit that survives a power cut.
    pub(crate) fn sync(&mut self, is_routine: bool) -> Result<(), Error> {
        self.commits += 1;
        let commits = self.commits.to_be_bytes();
        self.sled.db.insert(COMMITS_KEY, &commits).map_err(failed)?;
        self.sled.sync()?;
        self.witness(is_routine)
    }

    fn witness(&mut self, is_routine: bool) -> Result<(), Error> {
        if is_routine
            && self
                .witnessed_at
                .is_some_and(|at| at.elapsed() < MAX_WITNESS_LAG)
        {
            return Ok(());
        }
        self.witnessed_at = Some(Instant::now());
        // Needs no sync of its own: a count that lags is still a lower bound.
        let commits = self.commits.to_be_bytes();
        self.witness.write_all_at(&commits, 0).map_err(failed)
    }
}

/// sled, with the files that must be synced for it.
pub(crate) struct Sled {
    pub(crate) db: sled::Db,
    log: File,
    blobs: PathBuf,
    synced_blobs: HashSet<PathBuf>,
}

impl Sled {
    /// sled's own flush is no fsync on Linux.
    pub(crate) fn sync(&mut self) -> Result<(), Error> {
        self.db.flush().map_err(failed)?;
        self.sync_blobs().map_err(failed)?;
        self.log.sync_data().map_err(failed)
    }

    /// sled puts a page of more than about 128 KiB in a file of its own, which it never syncs.
    fn sync_blobs(&mut self) -> io::Result<()> {
        let present = fs::read_dir(&self.blobs)?
            .map(|entry| Ok(entry?.path()))
            .collect::<io::Result<HashSet<_>>>()?;
        if present.is_subset(&self.synced_blobs) {
            return Ok(());
        }
        for path in present.difference(&self.synced_blobs).chain([&self.blobs]) {
            match File::open(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                blob => blob?.sync_all()?,
            }
        }
        self.synced_blobs = present;
        Ok(())
    }

    pub(crate) fn room(&self) -> Room {
        Room::of(&self.blobs)
    }
}

/// Whether `dir` holds a store.
pub fn exists(dir: &Path) -> bool {
    dir.join(FORMAT_FILE).exists()
}

/// Deletes the store in `dir`, and leaves other files. The count goes first, since without the rest
/// it would stand for damage.
pub(crate) fn remove(dir: &Path) -> Result<(), Error> {
    file::remove(&dir.join(WITNESS_FILE))?;
    for path in [SLED_DIR, buffer::DIR].map(|name| dir.join(name)) {
        if path.exists() {
            fs::remove_dir_all(&path).map_err(Error::io(&path))?;
        }
    }
    file::remove(&dir.join(FORMAT_FILE))
}

pub(crate) fn has_room(dir: &Path) -> bool {
    let room = Room::of(dir);
    room.free >= room.reserve
}

/// The bytes left on a disk, and how many of them new data may not take.
pub(crate) struct Room {
    pub(crate) free: u64,
    pub(crate) reserve: u64,
}

impl Room {
    fn of(dir: &Path) -> Self {
        let (free, size) = rustix::fs::statvfs(dir).map_or((u64::MAX, 0), |disk| {
            (disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize)
        });
        let reserve = RESERVE_BYTES.min(size / 4);
        Self { free, reserve }
    }
}

fn open_sled(dir: &Path, tuning: Tuning) -> Result<sled::Db, Error> {
    let (path, deadline) = (dir.join(SLED_DIR), Instant::now() + LOCK_PATIENCE);
    let config = sled::Config::new()
        .path(&path)
        .cache_capacity(tuning.cache_bytes);
    let config = if tuning.rests_when_idle {
        config.flush_every_ms(None)
    } else {
        config
    };
    loop {
        if clear_interrupted_start(&path).map_err(Error::io(dir))? {
            match config.open() {
                Ok(db) => return Ok(db),
                // sled reports a held lock only in the text of its error.
                Err(sled::Error::Io(error))
                    if error.to_string().contains("could not acquire lock") => {}
                Err(sled::Error::Io(error)) => return Err(Error::io(dir)(error)),
                Err(error) => return Err(Error::damaged(dir, error)),
            }
        }
        if Instant::now() > deadline {
            return Err(Error::Locked(dir.to_owned()));
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Removes what sled was writing when a start was cut short by a kill or a full disk, since it would
/// take that for damage. Says whether it could: not while another process has the store open.
///
/// Nothing is lost. sled keeps a snapshot until the next one is whole, and its settings are needed
/// only once its log has something in it.
fn clear_interrupted_start(sled_dir: &Path) -> io::Result<bool> {
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(false);
    let log = options.open(sled_dir.join(LOG_FILE))?;
    // The same lock that sled takes.
    match log.try_lock() {
        Err(TryLockError::WouldBlock) => return Ok(false),
        locked => locked?,
    }
    let is_new = log.metadata()?.len() == 0;
    for entry in fs::read_dir(sled_dir)? {
        let path = entry?.path();
        if path.extension() == Some("generating".as_ref()) || (is_new && path.ends_with(CONF_FILE))
        {
            fs::remove_file(path)?;
        }
    }
    log.unlock()?;
    Ok(true)
}

fn row(pair: sled::Result<(sled::IVec, sled::IVec)>) -> Result<Row, Error> {
    pair.map(|(key, value)| (key.to_vec(), value.to_vec()))
        .map_err(failed)
}

pub(crate) fn failed(error: impl std::fmt::Display) -> Error {
    Error::Failed(error.to_string())
}
