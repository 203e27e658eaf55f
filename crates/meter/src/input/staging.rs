//! Makes a stream readable a second time.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result};
use gridseal_formats::{Error, Format, ReadOptions};

use super::tap::Tap;

const MAX_STAGED_GIB: u64 = 2;

/// The format of `tap`, and all of its bytes.
pub(super) fn recognise(
    mut tap: Tap,
    options: &ReadOptions,
) -> Result<(Format, impl Read + use<>), Error> {
    let mut head = Vec::new();
    let format = gridseal_formats::recognise(Copying::new(&mut tap, &mut head), options)?;
    tap.reports_pauses = format.is_live();
    Ok((format, Cursor::new(head).chain(tap)))
}

/// Checks all of `input`, and returns a copy of it in a nameless file in `dir`.
pub(super) fn stage(input: impl Read, options: &ReadOptions, dir: &Path) -> Result<File> {
    let mut file = tempfile::tempfile_in(dir)
        .with_context(|| format!("cannot make a temporary file in {}", dir.display()))?;
    gridseal_formats::check(Copying::new(input, &mut file), options)?;
    file.rewind()?;
    Ok(file)
}

/// Keeps a copy of what is read.
struct Copying<R, W> {
    input: R,
    copy: W,
    bytes: u64,
}

impl<R, W> Copying<R, W> {
    fn new(input: R, copy: W) -> Self {
        Self {
            input,
            copy,
            bytes: 0,
        }
    }
}

impl<R: Read, W: Write> Read for Copying<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.input.read(buffer)?;
        self.bytes += length as u64;
        if self.bytes > MAX_STAGED_GIB << 30 {
            return Err(io::Error::other(format!(
                "it is longer than a stream's limit of {MAX_STAGED_GIB} GiB; save it to a file"
            )));
        }
        self.copy.write_all(&buffer[..length]).map_err(|error| {
            io::Error::other(format!("its copy in the meter's directory failed: {error}"))
        })?;
        Ok(length)
    }
}
