//! Memory does not grow with the input. Alone in its binary, since it measures the process.

#![cfg(target_os = "linux")]

use std::fs;
use std::io::{self, Cursor, Read, Write};

use gridseal_formats::{ReadOptions, inspect};

/// Of 250 bytes each. One byte kept for each would be nearly twice the growth that is allowed.
const ROWS: u64 = 2_000_000;
/// By then the reader remembers as many intervals and runs as it ever will.
const ROWS_TO_FILL: u64 = 200_000;
const ROWS_PER_METER: u64 = 20_000;

/// The process's peak memory in KiB.
fn peak() -> u64 {
    let status = fs::read_to_string("/proc/self/status").expect("the kernel reports on a process");
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let peak = line.and_then(|line| line.trim_end_matches("kB").trim().parse().ok());
    peak.expect("the kernel reports peak memory")
}

/// A CSV file that is written as it is read.
struct Download {
    line: Cursor<Vec<u8>>,
    note: String,
    rows: u64,
    peak_when_full: u64,
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.line.position() == self.line.get_ref().len() as u64 && self.rows < ROWS {
            // Every seventh half hour is missing, so that runs do not merge.
            let (meter, slot) = (
                self.rows / ROWS_PER_METER,
                self.rows % ROWS_PER_METER * 7 / 6,
            );
            let (start, note) = (1_500_000_000 + slot * 1800, &self.note);
            self.line.set_position(0);
            self.line.get_mut().clear();
            writeln!(self.line.get_mut(), "meter-{meter:05},{start},0.125,{note}")?;
            self.rows += 1;
            if self.rows == ROWS_TO_FILL {
                self.peak_when_full = peak();
            }
        }
        self.line.read(buffer)
    }
}

#[test]
#[ignore = "reads 500 MB"]
fn a_500_mb_csv_takes_no_more_memory_than_a_small_one() {
    let mut download = Download {
        line: Cursor::new("meter,start,import_kWh,note\n".into()),
        note: "n".repeat(220),
        rows: 0,
        peak_when_full: 0,
    };
    let summary = inspect(&mut download, &ReadOptions::default(), |_| {}).unwrap();
    let total = summary.amounts.import_wh.map(|wh| wh.0);
    assert_eq!(total, Some(u128::from(ROWS) * 125_000));
    let (small, large) = (download.peak_when_full, peak());
    println!("peak memory: {small} KiB after 50 MB, {large} KiB after 500 MB");
    assert!(large < small + 1024);
}
