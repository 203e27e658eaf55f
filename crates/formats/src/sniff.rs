//! Finds the encoding and the format of an input without seeking, and without waiting for more
//! bytes than it takes to tell.

use std::io::{self, Chain, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

use crate::{Error, Format, live};

/// An input with no sign of another format in this many bytes is taken for CSV.
const MAX_HEAD: usize = 32 * 1024;

/// An input whose first bytes were looked at and put back.
pub(crate) type Peeked<R> = Chain<Cursor<Vec<u8>>, R>;

/// UTF-8 if the encoding was marked or given; otherwise the bytes as they came.
pub(crate) type Decoded<R> = DecodeReaderBytes<Peeked<R>, Vec<u8>>;

/// Whether `input` is a ZIP archive, which a workbook is too.
pub(crate) fn is_archive<R: Read>(mut input: R) -> Result<(bool, Peeked<R>), Error> {
    let mut head = Vec::new();
    input.by_ref().take(4).read_to_end(&mut head)?;
    let is_archive = matches!(head[..], [b'P', b'K', 3, 4] | [b'P', b'K', 5, 6]);
    Ok((is_archive, Cursor::new(head).chain(input)))
}

pub(crate) fn decode<R: Read>(
    mut input: R,
    encoding: Option<&'static Encoding>,
) -> Result<Decoded<R>, Error> {
    let mut head = Vec::new();
    input.by_ref().take(8).read_to_end(&mut head)?;
    let advice = match head.as_slice() {
        [b'P', b'K', 3, 4, ..] => Some("a ZIP archive or a workbook; unpack it, or save it as CSV"),
        [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            Some("an old Excel workbook, or one with a password; save it as CSV")
        }
        [0x1f, 0x8b, 8, ..] => Some("compressed with gzip; unpack it"),
        [b'%', b'P', b'D', b'F', ..] => Some("a PDF document; ask for the data as CSV"),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Some("UTF-32; save it as UTF-8"),
        _ => None,
    };
    if let Some(advice) = advice {
        return Err(Error::Unreadable(format!("the input is {advice}")));
    }
    Ok(DecodeReaderBytesBuilder::new()
        .encoding(encoding.or_else(|| unmarked_utf16(&head)))
        .bom_override(true)
        .strip_bom(true)
        .utf8_passthru(true)
        .build(Cursor::new(head).chain(input)))
}

fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let is_text = |high: usize| {
        head.len() == 8
            && head
                .chunks(2)
                .all(|pair| pair[high] == 0 && pair[1 - high] != 0)
    };
    [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find_map(|(high, utf)| is_text(high).then_some(utf))
}

pub(crate) fn recognise<R: Read>(
    mut input: R,
    given: Option<Format>,
) -> Result<(Format, Peeked<R>), Error> {
    let mut head = Vec::new();
    let mut format = given;
    let mut chunk = [0; 1024];
    let mut capture = live::Recogniser::default();
    while format.is_none() && head.len() < MAX_HEAD {
        let length = match input.read(&mut chunk) {
            Ok(0) if head.trim_ascii().is_empty() => {
                return Err(Error::Unreadable("the input is empty".into()));
            }
            Ok(0) => break,
            Ok(length) => length,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => return Err(error.into()),
        };
        let open_line = head.iter().rposition(is_line_end).unwrap_or(0);
        head.extend_from_slice(&chunk[..length]);
        format = capture
            .push(&chunk[..length])
            .or_else(|| match head.trim_ascii_start() {
                [b'<', b'?' | b'!' | b'A'..=b'Z' | b'a'..=b'z', rest @ ..]
                    if rest.contains(&b'>') =>
                {
                    Some(Format::GreenButton)
                }
                _ => head[open_line..]
                    .split(is_line_end)
                    .find_map(format_of_line),
            });
    }
    Ok((
        format.or_else(|| capture.finish()).unwrap_or(Format::Csv),
        Cursor::new(head).chain(input),
    ))
}

fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

fn format_of_line(line: &[u8]) -> Option<Format> {
    let line = String::from_utf8_lossy(line.trim_ascii());
    let cells: Vec<_> = line
        .split([',', ';', '\t', '|'])
        .take(10)
        .map(|cell| cell.trim_matches([' ', '"']))
        .collect();
    let is_digits = |cell: &str| !cell.is_empty() && cell.bytes().all(|b| b.is_ascii_digit());
    let is_word = |cell: &str| cell.starts_with(|c: char| c.is_ascii_alphabetic());
    let is_nem12 = match cells[..] {
        ["100", version, ..] if version.eq_ignore_ascii_case("NEM13") => {
            return Some(Format::Nem13);
        }
        ["250", _, _, _, _, _, _, "E" | "I", _, time] if time.len() >= 8 && is_digits(time) => {
            return Some(Format::Nem13);
        }
        ["100", version, ..] => version.eq_ignore_ascii_case("NEM12"),
        ["200", _, _, _, suffix, _, _, unit, minutes, ..] => {
            suffix.len() == 2 && is_word(suffix) && is_word(unit) && is_digits(minutes)
        }
        ["300", date, _, _, _, _, _, _, _, _] => date.len() == 8 && is_digits(date),
        _ => false,
    };
    is_nem12.then_some(Format::Nem12)
}
