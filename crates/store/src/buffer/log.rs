//! A file of commits, named by the number of its first. After a header line and the time of its
//! making, each is a length, a checksum and a compressed record.

use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use flate2::bufread::DeflateDecoder;
use flate2::write::DeflateEncoder;
use flate2::{Compression, Crc};

use crate::{Error, Format, file};

const FORMAT: Format = Format {
    kind: "buffer",
    version: 1,
};
/// A commit's length and checksum.
const FRAME_BYTES: u64 = 8 + 4;
/// How far past a broken commit a whole one is looked for.
const SEARCH_BYTES: u64 = 64 << 20;
const SEARCH_COMMITS: u64 = 1024;

pub(super) struct Log {
    file: File,
    /// Where its last whole commit begins and ends.
    last: u64,
    end: u64,
    made_at: u64,
    pub(super) first: u64,
    /// The number that the next commit gets.
    pub(super) next: u64,
    /// The size of its records before compression.
    pub(super) record_bytes: usize,
    /// How many writes of a row they hold.
    pub(super) writes: usize,
}

impl Log {
    pub(super) fn path(dir: &Path, first: u64) -> PathBuf {
        dir.join(first.to_string())
    }

    pub(super) fn create(dir: &Path, first: u64) -> Result<Self, Error> {
        let header = [FORMAT.header().as_bytes(), &now().to_be_bytes()].concat();
        file::replace(&Self::path(dir, first), &header)?;
        Self::open(dir, first, |_| None)
    }

    /// Gives `replay` each record, up to the first that is not whole. It counts their writes.
    pub(super) fn open(
        dir: &Path,
        first: u64,
        mut replay: impl FnMut(&[u8]) -> Option<usize>,
    ) -> Result<Self, Error> {
        let path = Self::path(dir, first);
        let (failed, damaged) = (Error::io(&path), |how| Error::damaged(&path, how));
        let file = match OpenOptions::new().read(true).write(true).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(damaged("it is missing")),
            opened => opened.map_err(&failed),
        }?;
        let (mut input, mut header) = (BufReader::new(&file), Vec::new());
        let line = input.by_ref().take(64).read_until(b'\n', &mut header);
        line.map_err(&failed)?;
        if let Err(newer @ Error::Newer { .. }) = FORMAT.strip(&header, &path) {
            return Err(newer);
        }
        let made_at = read_array(&mut input).map_err(&failed)?;
        let made_at = made_at.filter(|_| header == FORMAT.header().as_bytes());
        let made_at = made_at.ok_or_else(|| damaged("it has no header"))?;

        let (mut end, mut next, mut record_bytes) = (header.len() as u64 + 8, first, 0);
        let (mut last, mut writes) = (end, 0);
        while let Some(packed) = read_commit(&mut input, next).map_err(&failed)? {
            let mut record = Vec::new();
            let unpacked = DeflateDecoder::new(&packed[..]).read_to_end(&mut record);
            let replayed = unpacked.ok().and_then(|_| replay(&record));
            writes += replayed.ok_or_else(|| damaged("a commit makes no sense"))?;
            last = end;
            end += FRAME_BYTES + packed.len() as u64;
            next += 1;
            record_bytes += record.len();
        }
        let mut rest = Vec::new();
        input.seek(SeekFrom::Start(end)).map_err(&failed)?;
        let read = input.take(SEARCH_BYTES).read_to_end(&mut rest);
        read.map_err(&failed)?;
        if holds_commit_after(next, &rest) {
            return Err(damaged("a commit before its last is broken"));
        }
        Ok(Self {
            file,
            last,
            end,
            made_at: u64::from_be_bytes(made_at),
            first,
            next,
            record_bytes,
            writes,
        })
    }

    /// Removes a commit that a crash cut short, and makes durable one that it left unsynced.
    pub(super) fn mend(&self) -> io::Result<()> {
        self.file.set_len(self.end)?;
        // After a failed sync, Linux takes the pages for written. Only writing them again helps.
        let mut commit = vec![0; (self.end - self.last) as usize];
        self.file.read_exact_at(&mut commit, self.last)?;
        self.file.write_all_at(&commit, self.last)?;
        self.file.sync_data()
    }

    /// The record is durable when this returns.
    pub(super) fn append(&mut self, record: &[u8], writes: usize) -> io::Result<()> {
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(record)?;
        let packed = encoder.finish()?;
        let length = (packed.len() as u64).to_be_bytes();
        let commit = [&length[..], &checksum(self.next, &packed), &packed].concat();
        let written = self.file.write_all_at(&commit, self.end);
        if let Err(error) = written.and_then(|()| self.file.sync_data()) {
            // The next start must not build on what may be only in the kernel's cache.
            let _ = self.file.set_len(self.end);
            return Err(error);
        }
        self.last = self.end;
        self.writes += writes;
        self.end += commit.len() as u64;
        self.next += 1;
        self.record_bytes += record.len();
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.next == self.first
    }

    /// A clock that is set back must not keep a log for longer.
    pub(super) fn age(&self) -> Duration {
        Duration::from_secs(now().abs_diff(self.made_at))
    }
}

fn read_commit(input: &mut impl Read, number: u64) -> io::Result<Option<Vec<u8>>> {
    let (Some(length), Some(sum)) = (read_array(input)?, read_array(input)?) else {
        return Ok(None);
    };
    let (length, mut packed) = (u64::from_be_bytes(length), Vec::new());
    let read = input.by_ref().take(length).read_to_end(&mut packed)?;
    let is_whole = length > 0 && read as u64 == length && checksum(number, &packed) == sum;
    Ok(is_whole.then_some(packed))
}

/// A commit is begun only once the one before is synced, so a crash can break only the last.
/// The broken one's length may be wrong too, so every offset is tried.
fn holds_commit_after(broken: u64, rest: &[u8]) -> bool {
    let is_commit = |offset: usize| {
        let (length, rest) = rest[offset..].split_first_chunk::<8>()?;
        let (sum, rest) = rest.split_first_chunk::<4>()?;
        let length = usize::try_from(u64::from_be_bytes(*length)).ok()?;
        let mut content = Crc::new();
        content.update(rest.get(..length).filter(|_| length > 0)?);
        let passed = SEARCH_COMMITS.min(offset as u64 / FRAME_BYTES);
        (broken + 1..=broken + passed).find(|number| {
            let mut crc = Crc::new();
            crc.update(&number.to_be_bytes());
            crc.combine(&content);
            crc.sum().to_be_bytes() == *sum
        })
    };
    (0..rest.len()).any(|offset| is_commit(offset).is_some())
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<Option<[u8; N]>> {
    let mut array = [0; N];
    match input.read_exact(&mut array) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
        read => read.map(|()| Some(array)),
    }
}

/// It covers the commit's number, so that one which is out of its place does not pass.
fn checksum(number: u64, packed: &[u8]) -> [u8; 4] {
    let mut crc = Crc::new();
    crc.update(&number.to_be_bytes());
    crc.update(packed);
    crc.sum().to_be_bytes()
}

fn now() -> u64 {
    let since = SystemTime::UNIX_EPOCH.elapsed();
    since.map_or(0, |since| since.as_secs())
}
