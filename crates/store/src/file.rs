//! Small private files that are replaced atomically.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use prost::Message;
use zeroize::Zeroizing;

use crate::{Error, Format};

/// Creates `dir` and its parents, for their owner alone.
pub fn create_dir(dir: &Path) -> Result<(), Error> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(dir)
        .map_err(Error::io(dir))
}

/// Durably replaces `path` with a file of mode 0600. A crash leaves the old content or the new.
pub fn replace(path: &Path, content: &[u8]) -> Result<(), Error> {
    replace_with(path, |file| {
        file.write_all(content).map_err(Error::io(path))
    })
}

/// Like [`replace`], with content that `fill` writes.
pub fn replace_with<T, E: From<Error>>(
    path: &Path,
    fill: impl FnOnce(&mut File) -> Result<T, E>,
) -> Result<T, E> {
    let draft = path.with_added_extension(format!("{}.tmp", std::process::id()));
    let mut options = OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(0o600);
    let mut file = options.open(&draft).map_err(Error::io(path))?;
    let outcome = fill(&mut file).and_then(|value| {
        file.sync_all()
            .and_then(|()| fs::rename(&draft, path))
            .map_err(Error::io(path))?;
        sync_parent(path)?;
        Ok(value)
    });
    if outcome.is_err() {
        let _ = fs::remove_file(&draft);
    }
    outcome
}

/// Durably deletes `path`, if it is there.
pub fn remove(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed
            .map_err(Error::io(path))
            .and_then(|()| sync_parent(path)),
    }
}

/// Durably replaces `path` with `value` under the header of `format`.
pub fn save(path: &Path, format: Format, value: &impl Message) -> Result<(), Error> {
    let body = Zeroizing::new(value.encode_to_vec());
    replace(
        path,
        &Zeroizing::new([format.header().as_bytes(), &body].concat()),
    )
}

/// Reads what [`save`] wrote, or nothing if there is no such file.
pub fn load<M: Message + Default>(path: &Path, format: Format) -> Result<Option<M>, Error> {
    let content = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => Zeroizing::new(read.map_err(Error::io(path))?),
    };
    M::decode(format.strip(&content, path)?)
        .map(Some)
        .map_err(|error| Error::damaged(path, error))
}

/// Like [`load`], but the file is durably gone before its content is returned.
pub fn load_once<M: Message + Default>(path: &Path, format: Format) -> Result<Option<M>, Error> {
    let value = load(path, format)?;
    remove(path)?;
    Ok(value)
}

pub(crate) fn sync(path: &Path) -> Result<(), Error> {
    File::open(path)
        .and_then(|file| file.sync_all())
        .map_err(Error::io(path))
}

fn sync_parent(path: &Path) -> Result<(), Error> {
    sync(
        path.parent()
            .filter(|dir| !dir.as_os_str().is_empty())
            .unwrap_or(Path::new(".")),
    )
}
