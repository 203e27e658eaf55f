//! A store and the files beside it as one file: a header line, then items of a tag byte, a key and
//! a value, each after its length as 4 big-endian bytes. The last item is SHA-256 of all before it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::Path;

use sha2::{Digest, Sha256};

use crate::disk::{Disk, FORMAT_FILE};
use crate::overlay::Writes;
use crate::{Error, Format, Store, Txn, file};

const FORMAT: Format = Format {
    kind: "backup",
    version: 1,
};
const FILE: u8 = b'F';
const ROW: u8 = b'R';
const END: u8 = b'E';
const CACHE_BYTES: u64 = 16 << 20;
const ROWS_PER_BATCH: usize = 1024;

/// Writes the tables of `store`, and the `*.key` files of its directory, to `out`.
/// Writers wait until it is done, so `out` should be a local file.
pub fn write(store: &Store, out: &mut File) -> Result<(), Error> {
    store.peek(|txn| write_rows(store.dir(), txn, out))
}

/// Like [`write`], for the store of whatever kind in `dir`, which no process has open.
pub fn write_stopped(dir: &Path, out: &mut File) -> Result<(), Error> {
    if !crate::exists(dir) {
        return Err(Error::WrongKind {
            path: dir.to_owned(),
            expected: "store",
        });
    }
    write_rows(
        dir,
        &Txn::new(&Disk::open_unlabelled(dir, CACHE_BYTES)?.0),
        out,
    )
}

fn write_rows(dir: &Path, txn: &Txn, out: &mut File) -> Result<(), Error> {
    let failed = Error::io(dir);
    let mut out = BufWriter::new(out);
    out.write_all(FORMAT.header().as_bytes()).map_err(&failed)?;
    let mut digest = Sha256::new();
    let mut item = |tag, key: &[u8], value: &[u8]| {
        let item = encode(tag, key, value);
        digest.update(&item);
        out.write_all(&item).map_err(&failed)
    };
    let names = fs::read_dir(dir).map_err(&failed)?.flatten();
    let names = names.filter_map(|entry| entry.file_name().into_string().ok());
    for name in names
        .filter(|name| name.ends_with(".key"))
        .chain([FORMAT_FILE.into()])
    {
        let path = dir.join(&name);
        item(
            FILE,
            name.as_bytes(),
            &fs::read(&path).map_err(Error::io(&path))?,
        )?;
    }
    txn.for_each_page(|page| {
        page.iter()
            .try_for_each(|(key, value)| item(ROW, key, value))
    })?;
    out.write_all(&encode(END, &[], &digest.finalize()))
        .and_then(|()| out.flush())
        .map_err(&failed)
}

/// Checks that the backup at `path` is whole.
pub fn verify(path: &Path) -> Result<(), Error> {
    read(path, |_, _, _| Ok(()))
}

/// Fills the empty directory `dir` from the backup at `path`.
pub fn restore(path: &Path, dir: &Path) -> Result<(), Error> {
    verify(path)?;
    file::create_dir(dir)?;
    let mut entries = fs::read_dir(dir).map_err(Error::io(dir))?.flatten();
    if entries.any(|entry| entry.file_name() != "lost+found") {
        return Err(Error::NotEmpty(dir.to_owned()));
    }
    let (disk, mut syncer) = Disk::open_unlabelled(dir, CACHE_BYTES)?;
    let (mut files, mut rows) = (Vec::new(), Writes::new());
    read(path, |tag, key, value| {
        if tag == FILE {
            let name = String::from_utf8(key)
                .ok()
                .filter(|name| !name.contains('/'));
            files.push((
                name.ok_or_else(|| Error::damaged(path, "bad file name"))?,
                value,
            ));
        } else {
            rows.insert(key, Some(value));
            if rows.len() == ROWS_PER_BATCH {
                disk.apply(std::mem::take(&mut rows))?;
            }
        }
        Ok(())
    })?;
    disk.apply(rows)?;
    syncer.sync()?;
    // The format file comes last, so an interrupted restore leaves a store that will not open.
    files
        .iter()
        .try_for_each(|(name, content)| file::replace(&dir.join(name), content))
}

fn encode(tag: u8, key: &[u8], value: &[u8]) -> Vec<u8> {
    let length = |field: &[u8]| (field.len() as u32).to_be_bytes();
    [&[tag], &length(key)[..], key, &length(value), value].concat()
}

fn read(
    path: &Path,
    mut each: impl FnMut(u8, Vec<u8>, Vec<u8>) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut input = BufReader::new(File::open(path).map_err(Error::io(path))?);
    let mut header = Vec::new();
    input
        .by_ref()
        .take(64)
        .read_until(b'\n', &mut header)
        .map_err(Error::io(path))?;
    FORMAT.strip(&header, path)?;
    let mut digest = Sha256::new();
    loop {
        let (tag, key, value) =
            decode(&mut input).map_err(|_| Error::damaged(path, "cut short"))?;
        if tag == END {
            let whole = value[..] == digest.finalize()[..];
            return if whole {
                Ok(())
            } else {
                Err(Error::damaged(path, "wrong checksum"))
            };
        }
        digest.update(encode(tag, &key, &value));
        each(tag, key, value)?;
    }
}

fn decode(input: &mut impl Read) -> io::Result<(u8, Vec<u8>, Vec<u8>)> {
    let mut tag = [0];
    input.read_exact(&mut tag)?;
    let mut field = || -> io::Result<Vec<u8>> {
        let mut length = [0; 4];
        input.read_exact(&mut length)?;
        let (length, mut field) = (u64::from(u32::from_be_bytes(length)), Vec::new());
        let read = input.by_ref().take(length).read_to_end(&mut field)?;
        if read as u64 == length {
            Ok(field)
        } else {
            Err(io::ErrorKind::UnexpectedEof.into())
        }
    };
    Ok((tag[0], field()?, field()?))
}
