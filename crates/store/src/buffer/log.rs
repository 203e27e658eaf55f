//! A file of commits, named by the number of its first. After a header line and the time of its
//! making, each is a length, a checksum and a compressed record.

use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Write};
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

pub(super) struct Log {
    file: File,
    /// Where its last whole commit ends.
    end: u64,
    made_at: u64,
    pub(super) first: u64,
    /// The number that the next commit gets.
    pub(super) next: u64,
    /// The size of its records before compression.
    pub(super) record_bytes: usize,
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

    /// Gives `replay` each record, up to the first that is not whole.
    pub(super) fn open(
        dir: &Path,
        first: u64,
        mut replay: impl FnMut(&[u8]) -> Option<()>,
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
        while let Some(packed) = read_commit(&mut input, next).map_err(&failed)? {
            let mut record = Vec::new();
            let unpacked = DeflateDecoder::new(&packed[..]).read_to_end(&mut record);
            let replayed = unpacked.ok().and_then(|_| replay(&record));
            replayed.ok_or_else(|| damaged("a commit makes no sense"))?;
            end += FRAME_BYTES + packed.len() as u64;
            next += 1;
            record_bytes += record.len();
        }
        Ok(Self {
            file,
            end,
            made_at: u64::from_be_bytes(made_at),
            first,
            next,
            record_bytes,
        })
    }

    /// Removes a commit that a crash cut short, and makes durable one that it left unsynced.
    pub(super) fn mend(&self) -> io::Result<()> {
        self.file.set_len(self.end)?;
        self.file.sync_data()
    }

    /// The record is durable when this returns.
    pub(super) fn append(&mut self, record: &[u8]) -> io::Result<()> {
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(record)?;
        let packed = encoder.finish()?;
        let length = (packed.len() as u64).to_be_bytes();
        let commit = [&length[..], &checksum(self.next, &packed), &packed].concat();
        self.file.write_all_at(&commit, self.end)?;
        self.file.sync_data()?;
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
