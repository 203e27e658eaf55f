//! Our exports, read by other people's parsers. `.ci/formats` installs them.

use std::io::Write;
use std::process::Command;

use gridseal_formats::export::ExportFormat;
use serde_json::{Value, json};

use crate::export::{TOTALS, home, options, shop};
use crate::support::export;

fn totals_from_python(format: ExportFormat, name: &str) -> Value {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let text = export(
        options(format),
        &[("HOME000001", &home()), ("SHOP & <2>", &shop())],
    )
    .unwrap();
    file.write_all(text.as_bytes()).unwrap();
    let python = std::env::var_os("GRIDSEAL_FORMATS_PYTHON")
        .expect("GRIDSEAL_FORMATS_PYTHON names an interpreter");
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/interop/totals.py");
    let output = Command::new(python)
        .args([script, name])
        .arg(file.path())
        .output()
        .unwrap();
    // The parsers log what they had to skip.
    assert_eq!(
        (
            String::from_utf8_lossy(&output.stderr).as_ref(),
            output.status.success()
        ),
        ("", true)
    );
    serde_json::from_slice(&output.stdout).unwrap()
}

fn expected() -> Value {
    let shop = 70_001;
    json!({
        "HOME000001": {"import": TOTALS[0] - shop, "export": TOTALS[1]},
        "SHOP & <2>": {"import": shop},
    })
}

#[test]
#[ignore = "needs nemreader"]
fn nemreader_finds_the_totals_that_went_in() {
    assert_eq!(totals_from_python(ExportFormat::Nem12, "nem12"), expected());
}

#[test]
#[ignore = "needs greenbutton-objects"]
fn greenbutton_objects_finds_the_totals_that_went_in() {
    assert_eq!(
        totals_from_python(ExportFormat::GreenButton, "greenbutton"),
        expected()
    );
}
