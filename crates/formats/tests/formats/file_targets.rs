//! What `fuzz/run` does with each input for the readers of files. None may panic, hang or give a
//! reading that the model does not allow. Each returns how many readings it found.

use gridseal_formats::{Event, ReadOptions, Reader, parse_zone};

use super::pack::{stored, workbook_index, zip};

/// CSV, NEM12, NEM13 or Green Button; also an archive, if the bytes are one.
pub(crate) fn text(data: &[u8]) -> usize {
    let options = ReadOptions {
        timezone: parse_zone("Europe/Brussels").ok(),
        gas_kwh_per_m3: "10".parse().ok(),
        ..ReadOptions::default()
    };
    let Ok(mut reader) = Reader::new(data, &options) else {
        return 0;
    };
    let mut count = 0;
    for event in reader.by_ref().map_while(Result::ok) {
        if let Event::Reading { reading, .. } = event {
            assert!(reading.is_valid(), "{reading:?}");
            assert!(reading.time.checked_add(reading.seconds).is_some());
            count += 1;
        }
    }
    assert!(!reader.summary().to_string().is_empty());
    count
}

/// An archive as it is. Any other input is cut at its tildes and packed as the files of a workbook,
/// since a fuzzer would seldom get past their checksums.
pub(crate) fn archive(data: &[u8]) -> usize {
    if data.starts_with(b"PK") {
        return text(data);
    }
    let names = [
        "xl/0.xml",
        "xl/sharedStrings.xml",
        "xl/styles.xml",
        "xl/workbook.xml",
        "xl/_rels/workbook.xml.rels",
    ];
    let pieces = names.iter().zip(data.split(|byte| *byte == b'~'));
    let mut files: Vec<_> = pieces.map(|(name, piece)| stored(name, piece)).collect();
    // Of two files with one name, the first counts.
    files.extend(workbook_index("", &["name='Sheet'"]));
    text(&zip(&files))
}
