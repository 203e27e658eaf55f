//! The files in a ZIP archive.

use std::io::{self, Cursor, Read};
use std::ops::Range;
use std::sync::Arc;

use flate2::Crc;
use flate2::bufread::DeflateDecoder;
use rawzip::{CompressionMethod, ZipArchive};

use super::Budget;
use crate::Error;
use crate::error::quoted;

/// Longer names are cut short.
const MAX_NAME_BYTES: usize = 256;

/// A stretch of an archive's bytes.
#[derive(Clone)]
struct Packed(Arc<Vec<u8>>, Range<usize>);

impl AsRef<[u8]> for Packed {
    fn as_ref(&self) -> &[u8] {
        self.0.get(self.1.clone()).unwrap_or_default()
    }
}

#[derive(Clone)]
pub(super) struct Member {
    pub(super) name: String,
    /// Unpacked, as the archive claims.
    pub(super) size: u64,
    checksum: u32,
    method: CompressionMethod,
    is_encrypted: bool,
    packed: Packed,
}

pub(super) fn members(bytes: Vec<u8>, budget: &mut Budget) -> Result<Vec<Member>, Error> {
    let damaged = |error| {
        Error::Unreadable(format!(
            "the ZIP archive or workbook is damaged or cut short: {error}"
        ))
    };
    let bytes = Arc::new(bytes);
    let archive = ZipArchive::from_slice(bytes.as_slice()).map_err(damaged)?;
    let mut members = Vec::new();
    for entry in archive.entries() {
        let entry = entry.map_err(damaged)?;
        budget.count_file()?;
        if entry.is_dir() {
            continue;
        }
        let data = archive.get_entry(entry.wayfinder()).map_err(damaged)?;
        let (start, end) = data.compressed_data_range();
        let path = entry.file_path();
        let name: &[u8] = path.as_ref();
        members.push(Member {
            name: String::from_utf8_lossy(&name[..name.len().min(MAX_NAME_BYTES)])
                .replace('\\', "/"),
            size: entry.uncompressed_size_hint(),
            checksum: entry.crc32(),
            method: entry.compression_method(),
            is_encrypted: entry.flags().is_encrypted(),
            packed: Packed(bytes.clone(), start as usize..end as usize),
        });
    }
    // Files that share their bytes would cost more work than the archive's size lets on.
    let packed: usize = members
        .iter()
        .map(|member| member.packed.1.len())
        .fold(0, usize::saturating_add);
    if packed > bytes.len() {
        return Err(Error::Unreadable(
            "the files in the ZIP archive overlap".into(),
        ));
    }
    Ok(members)
}

impl Member {
    pub(super) fn open(&self) -> Result<Unpacked, Error> {
        let packed = Cursor::new(self.packed.clone());
        let refuse = |why| {
            Error::Unreadable(format!(
                "{} in the archive {why}; unpack it",
                quoted(&self.name)
            ))
        };
        let stream = match self.method {
            _ if self.is_encrypted => return Err(refuse("has a password")),
            CompressionMethod::STORE => Stream::Stored(packed),
            CompressionMethod::DEFLATE => Stream::Deflated(DeflateDecoder::new(packed)),
            _ => return Err(refuse("is packed with a method other than deflate")),
        };
        Ok(Unpacked {
            member: self.clone(),
            stream,
            crc: Crc::new(),
            length: 0,
        })
    }
}

enum Stream {
    Stored(Cursor<Packed>),
    Deflated(DeflateDecoder<Cursor<Packed>>),
}

/// A file's bytes. It fails once they outgrow their claimed size, and at their end if they are damaged.
pub(crate) struct Unpacked {
    member: Member,
    stream: Stream,
    crc: Crc,
    length: u64,
}

impl Read for Unpacked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |why: &str| {
            let name = quoted(&self.member.name);
            io::Error::other(Error::Unreadable(format!(
                "{name} in the archive is damaged: {why}"
            )))
        };
        let length = match &mut self.stream {
            Stream::Stored(stream) => stream.read(buffer),
            Stream::Deflated(stream) => stream.read(buffer),
        };
        let length = length.map_err(|error| damaged(&error.to_string()))?;
        self.crc.update(&buffer[..length]);
        self.length += length as u64;
        let is_at_end = length == 0 && !buffer.is_empty();
        if self.length > self.member.size {
            return Err(damaged("it expands beyond the size that it claims"));
        } else if is_at_end
            && (self.length, self.crc.sum()) != (self.member.size, self.member.checksum)
        {
            return Err(damaged("its checksum is wrong"));
        }
        Ok(length)
    }
}
