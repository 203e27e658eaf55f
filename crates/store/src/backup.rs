//! A store and the files beside it as one file: a header line, then items of a tag byte, a key and
//! a value, each after its length as 4 big-endian bytes. The last item is SHA-256 of all before it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::Path;

use sha2::{Digest, Sha256};

use crate::disk::{Disk, FORMAT_FILE, Tuning};
pub use crate::encrypted::Encryptor;
use crate::encrypted::{self, Decryptor};
use crate::overlay::Writes;
use crate::{Error, Format, Store, Txn, file};

const FORMAT: Format = Format {
    kind: "backup",
    version: 1,
};
const FILE: u8 = b'F';
const ROW: u8 = b'R';
const END: u8 = b'E';
const TUNING: Tuning = Tuning {
    cache_bytes: 16 << 20,
    rests_when_idle: false,
};
const ROWS_PER_BATCH: usize = 1024;

/// Writes the tables of `store`, and the `*.key` files of its directory, to `out`.
/// Writers wait until it is done, so `out` should be a local file.
pub fn write(store: &Store, out: &mut dyn Write) -> Result<(), Error> {
    store.peek(|txn| write_rows(store.dir(), txn, out))
}

/// The store of whatever kind in `dir`, which no process has open. It keeps its format version, so
/// that a backup before an upgrade leaves the way back open.
pub fn open_stopped(dir: &Path) -> Result<Store, Error> {
    if !crate::exists(dir) {
        return Err(Error::WrongKind {
            path: dir.to_owned(),
            expected: "store",
        });
    }
    Store::on_disk(dir, Disk::open_unlabelled(dir, TUNING)?)
}

fn write_rows(dir: &Path, txn: &Txn, out: &mut dyn Write) -> Result<(), Error> {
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

/// Fills the empty directory `dir` from the backup at `path`, once that has proved to be whole.
pub fn restore(path: &Path, dir: &Path, passphrase: Option<&[u8]>) -> Result<(), Error> {
    read(path, passphrase, |_, _, _| Ok(()))?;
    file::create_dir(dir)?;
    let mut entries = fs::read_dir(dir).map_err(Error::io(dir))?.flatten();
    if entries.any(|entry| entry.file_name() != "lost+found") {
        return Err(Error::NotEmpty(dir.to_owned()));
    }
    let (disk, mut syncer) = Disk::open_unlabelled(dir, TUNING)?;
    let (mut files, mut rows) = (Vec::new(), Writes::new());
    read(path, passphrase, |tag, key, value| {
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
    syncer.sync(false)?;
    // The format file comes last, so an interrupted restore leaves a store that will not open.
    files
        .iter()
        .try_for_each(|(name, content)| file::replace(&dir.join(name), content))
}

fn encode(tag: u8, key: &[u8], value: &[u8]) -> Vec<u8> {
    let length = |field: &[u8]| (field.len() as u32).to_be_bytes();
    [&[tag], &length(key)[..], key, &length(value), value].concat()
}

/// The items of a backup, decrypted if need be.
fn open(path: &Path, passphrase: Option<&[u8]>) -> Result<Box<dyn Read>, Error> {
    let header_of = |input: &mut dyn BufRead| {
        let mut header = Vec::new();
        let read = input.take(64).read_until(b'\n', &mut header);
        read.map(|_| header).map_err(Error::io(path))
    };
    let mut input = BufReader::new(File::open(path).map_err(Error::io(path))?);
    let header = header_of(&mut input)?;
    let refuse = |why| Err(Error::Passphrase(format!("{} {why}", path.display())));
    match (encrypted::FORMAT.strip(&header, path), passphrase) {
        (Err(Error::WrongKind { .. }), _) => {
            FORMAT.strip(&header, path)?;
            // Whoever could swap an encrypted backup for a plain one needs no passphrase to write it.
            match passphrase {
                Some(_) => refuse(
                    "is not encrypted; if that is as it should be, leave out --passphrase-file",
                ),
                None => Ok(Box::new(input)),
            }
        }
        (Err(newer), _) => Err(newer),
        (Ok(_), None) => refuse("is encrypted; pass --passphrase-file"),
        (Ok(_), Some(passphrase)) => {
            let mut input = BufReader::new(Decryptor::new(input, passphrase, path)?);
            FORMAT.strip(&header_of(&mut input)?, path)?;
            Ok(Box::new(input))
        }
    }
}

fn read(
    path: &Path,
    passphrase: Option<&[u8]>,
    mut each: impl FnMut(u8, Vec<u8>, Vec<u8>) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut input = open(path, passphrase)?;
    let mut digest = Sha256::new();
    loop {
        let (tag, key, value) = decode(&mut input).map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData => Error::damaged(path, "changed or cut short"),
            _ => Error::damaged(path, "cut short"),
        })?;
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
