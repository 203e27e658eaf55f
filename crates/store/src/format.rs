//! The kind and version with which everything stored begins.

use std::path::Path;

use crate::Error;

/// What a file or store holds. It is written as a first line, `gridseal <kind> <version>`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    pub kind: &'static str,
    pub version: u32,
}

impl Format {
    pub(crate) fn header(self) -> String {
        format!("gridseal {} {}\n", self.kind, self.version)
    }

    /// Checks the first line of `content` and returns what follows it.
    pub(crate) fn strip<'a>(self, content: &'a [u8], path: &Path) -> Result<&'a [u8], Error> {
        let parse = || {
            let end = content.iter().position(|byte| *byte == b'\n')?;
            let line = str::from_utf8(&content[..end]).ok()?;
            let (kind, version) = line.strip_prefix("gridseal ")?.rsplit_once(' ')?;
            (kind == self.kind).then_some((version.parse::<u32>().ok()?, &content[end + 1..]))
        };
        let path = path.to_owned();
        match parse() {
            None => Err(Error::WrongKind {
                path,
                expected: self.kind,
            }),
            Some((found, _)) if found > self.version => Err(Error::Newer {
                path,
                found,
                known: self.version,
            }),
            Some((_, body)) => Ok(body),
        }
    }
}
