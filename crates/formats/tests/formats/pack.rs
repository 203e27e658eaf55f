//! Builders of ZIP archives and workbooks, apart from the crate that reads them.

use std::io::Write;

use flate2::write::DeflateEncoder;
use flate2::{Compression, Crc};

/// A file as an archive holds it. A test may falsify any part.
#[derive(Clone)]
pub(crate) struct Packed {
    pub(crate) name: String,
    pub(crate) flags: u16,
    pub(crate) method: u16,
    pub(crate) checksum: u32,
    pub(crate) size: u32,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) fn stored(name: &str, content: impl AsRef<[u8]>) -> Packed {
    let (content, mut crc) = (content.as_ref(), Crc::new());
    crc.update(content);
    Packed {
        name: name.into(),
        flags: 0,
        method: 0,
        checksum: crc.sum(),
        size: crc.amount(),
        bytes: content.into(),
    }
}

/// A file of `head` and then `count` times `tail`, which is never in memory whole.
pub(crate) fn deflated(name: &str, head: &[u8], tail: &[u8], count: usize) -> Packed {
    let (mut encoder, mut crc) = (
        DeflateEncoder::new(Vec::new(), Compression::default()),
        Crc::new(),
    );
    for piece in [head].into_iter().chain(std::iter::repeat_n(tail, count)) {
        crc.update(piece);
        encoder.write_all(piece).expect("memory takes any write");
    }
    Packed {
        method: 8,
        checksum: crc.sum(),
        size: crc.amount(),
        bytes: encoder.finish().expect("memory takes any write"),
        ..stored(name, "")
    }
}

pub(crate) fn zip(files: &[Packed]) -> Vec<u8> {
    let (mut archive, mut directory) = (Vec::new(), Vec::new());
    for file in files {
        let words = [20, file.flags, file.method, 0, 0x21].map(u16::to_le_bytes);
        let sizes = [file.checksum, file.bytes.len() as u32, file.size].map(u32::to_le_bytes);
        let lengths = [file.name.len() as u16, 0].map(u16::to_le_bytes);
        let fields = [words.concat(), sizes.concat(), lengths.concat()].concat();
        let (offset, name) = ((archive.len() as u32).to_le_bytes(), file.name.as_bytes());
        directory.extend([&b"PK\x01\x02\x14\0"[..], &fields, &[0; 10], &offset, name].concat());
        archive.extend([&b"PK\x03\x04"[..], &fields, name, &file.bytes].concat());
    }
    let counts = [0, 0, files.len() as u16, files.len() as u16].map(u16::to_le_bytes);
    let place = [directory.len() as u32, archive.len() as u32].map(u32::to_le_bytes);
    [
        archive,
        directory,
        b"PK\x05\x06".into(),
        counts.concat(),
        place.concat(),
        vec![0; 2],
    ]
    .concat()
}

/// The files of a workbook that lead to `sheets`. The sheets are `xl/0.xml`, `xl/1.xml` and so on,
/// and each is given by its attributes.
pub(crate) fn workbook_index(properties: &str, sheets: &[&str]) -> [Packed; 2] {
    let each = |entry: &dyn Fn(usize, &str) -> String| -> String {
        (0..)
            .zip(sheets)
            .map(|(n, sheet)| entry(n, sheet))
            .collect()
    };
    let list = each(&|n, sheet| format!("<sheet {sheet} sheetId='9' r:id='r{n}'/>"));
    let links =
        each(&|n, _| format!("<Relationship Id='r{n}' Type='a/worksheet' Target='{n}.xml'/>"));
    [
        stored(
            "xl/workbook.xml",
            format!("<workbook><workbookPr {properties}/><sheets>{list}</sheets></workbook>"),
        ),
        stored(
            "xl/_rels/workbook.xml.rels",
            format!("<Relationships>{links}</Relationships>"),
        ),
    ]
}
