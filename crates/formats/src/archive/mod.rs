//! ZIP archives, and the workbooks that are ZIP archives too, as a list of parts to read as text.
//!
//! An archive's directory is at its end and an input cannot seek, so the packed bytes are held in
//! memory. They are unpacked as they are read, and never to disk.

mod sheet;
mod workbook;
mod zip;

use std::io::{self, Read};
use std::sync::Arc;

use self::sheet::SheetText;
use self::workbook::Workbook;
use self::zip::{Member, Unpacked};
use crate::error::quoted;
use crate::sink::Sink;
use crate::{DecimalMark, Error};

const MIB: u64 = 1 << 20;
/// The memory for an archive, the archives in it, and the texts that their sheets share.
const MAX_HELD: u64 = 32 * MIB;
/// An archive may unpack to this many times its size, within the next two bounds.
const MAX_RATIO: u64 = 100;
const ALWAYS_UNPACKED: u64 = 32 * MIB;
const MAX_UNPACKED: u64 = 1024 * MIB;
const MAX_FILES: usize = 4096;
/// A workbook in an archive in an archive.
const MAX_DEPTH: usize = 3;
/// What downloads have beside their data.
const DOCUMENTS: [&str; 13] = [
    "pdf", "doc", "docx", "htm", "html", "xsl", "xslt", "xsd", "css", "md", "png", "jpg", "ini",
];

/// What is left of the limits. Archives within an archive draw on the same ones.
struct Budget {
    held: u64,
    unpacked: u64,
    unpack_limit: u64,
    files: usize,
}

impl Budget {
    fn hold(&mut self, bytes: u64) -> Result<(), Error> {
        self.held = self.held.saturating_add(bytes);
        match self.held > MAX_HELD {
            true => Err(Error::Limit(format!(
                "the archive or workbook needs more than the limit of {} MiB of memory; unpack it, or save it as CSV",
                MAX_HELD / MIB
            ))),
            false => Ok(()),
        }
    }

    /// Counts the size that `member` claims, to which it is then held.
    fn unpack(&mut self, member: &Member) -> Result<(), Error> {
        self.unpacked = self.unpacked.saturating_add(member.size);
        match self.unpacked > self.unpack_limit {
            true => Err(Error::Limit(format!(
                "the archive or workbook expands to more than the limit of {} MiB for its size; unpack it, or save it as CSV",
                self.unpack_limit / MIB
            ))),
            false => Ok(()),
        }
    }

    fn count_file(&mut self) -> Result<(), Error> {
        self.files += 1;
        match self.files > MAX_FILES {
            true => Err(Error::Limit(format!(
                "the archive has more than the limit of {MAX_FILES} files and sheets"
            ))),
            false => Ok(()),
        }
    }
}

/// A file in an archive, or a sheet of a workbook.
pub(crate) struct Part {
    pub(crate) name: String,
    member: Member,
    workbook: Option<Arc<Workbook>>,
}

pub(crate) enum PartText {
    File(Box<Unpacked>),
    Sheet(Box<SheetText>),
}

impl Read for PartText {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::File(text) => text.read(buffer),
            Self::Sheet(text) => text.read(buffer),
        }
    }
}

impl Part {
    pub(crate) fn is_sheet(&self) -> bool {
        self.workbook.is_some()
    }

    /// The part's own name, without folders or a file's extension.
    pub(crate) fn title(&self) -> &str {
        let name = self.name.rsplit('/').next().unwrap_or("");
        let stem = name.rsplit_once('.').filter(|_| !self.is_sheet());
        stem.map_or(name, |(stem, _)| stem)
    }

    /// The part's text, unless it is empty. A sheet's is CSV, whose numbers are written with `mark`.
    pub(crate) fn open(self, mark: Option<DecimalMark>) -> Result<Option<PartText>, Error> {
        Ok(match self.workbook {
            None if self.member.size == 0 => None,
            None => Some(PartText::File(self.member.open()?.into())),
            Some(workbook) => SheetText::open(&self.member, workbook, mark)?
                .map(|text| PartText::Sheet(text.into())),
        })
    }
}

/// The parts of the archive `input`, or those that are called `wanted`.
pub(crate) fn parts(
    input: impl Read,
    wanted: Option<&str>,
    sink: &mut Sink,
) -> Result<Vec<Part>, Error> {
    let mut bytes = Vec::new();
    let size = input.take(MAX_HELD + 1).read_to_end(&mut bytes)? as u64;
    let mut budget = Budget {
        held: 0,
        unpacked: 0,
        unpack_limit: (size * MAX_RATIO).clamp(ALWAYS_UNPACKED, MAX_UNPACKED),
        files: 0,
    };
    budget.hold(size)?;
    let mut parts = list(bytes, 1, &mut budget, sink)?;
    if let Some(wanted) = wanted {
        let names: Vec<_> = parts
            .iter()
            .take(20)
            .map(|part| quoted(&part.name))
            .collect();
        let path = |name: &str| format!("/{}/", name.to_lowercase());
        parts.retain(|part| path(&part.name).contains(&path(wanted)));
        if parts.is_empty() {
            return Err(Error::Unreadable(format!(
                "--part {wanted:?} matches no file or sheet in the input, which has {}",
                names.join(", ")
            )));
        }
    }
    if parts.is_empty() {
        return Err(Error::Unreadable(
            "the archive holds no file that could have readings".into(),
        ));
    }
    parts
        .iter()
        .try_for_each(|part| budget.unpack(&part.member))?;
    Ok(parts)
}

fn list(
    bytes: Vec<u8>,
    depth: usize,
    budget: &mut Budget,
    sink: &mut Sink,
) -> Result<Vec<Part>, Error> {
    if depth > MAX_DEPTH {
        return Err(Error::Limit(format!(
            "archives are nested deeper than the limit of {MAX_DEPTH}"
        )));
    }
    let members = zip::members(bytes, budget)?;
    if let Some(sheets) = workbook::sheets(&members, budget, sink)? {
        return Ok(sheets);
    }
    let mut parts = Vec::new();
    for member in members {
        let name = member.name.clone();
        let file = name.rsplit('/').next().unwrap_or("").to_lowercase();
        let extension = file.rsplit_once('.').map_or("", |(_, extension)| extension);
        if file.starts_with('.') || name.starts_with("__MACOSX/") {
            continue;
        } else if DOCUMENTS.contains(&extension) {
            sink.notice(format!("the document {} is not read", quoted(&name)));
        } else if ["zip", "xlsx", "xlsm"].contains(&extension) {
            budget.unpack(&member)?;
            budget.hold(member.size)?;
            let mut bytes = Vec::with_capacity(member.size as usize);
            member.open()?.read_to_end(&mut bytes)?;
            for part in list(bytes, depth + 1, budget, sink)? {
                let name = format!("{name}/{}", part.name);
                parts.push(Part { name, ..part });
            }
        } else {
            parts.push(Part {
                name,
                member,
                workbook: None,
            });
        }
    }
    Ok(parts)
}
