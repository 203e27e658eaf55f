//! Memory does not grow with the input. Alone in its binary, since it measures the process.

#![cfg(target_os = "linux")]

use std::io::{self, BufWriter, Write};
use std::{fs, thread};

use gridseal_formats::{ReadOptions, inspect};

const ROWS_PER_METER: u64 = 20_000;

/// Pipes `megabytes` of CSV through the reader, and returns the process's peak memory in KiB.
fn peak_after_reading(megabytes: u64) -> io::Result<u64> {
    let note = "n".repeat(70);
    let rows = megabytes * 1_000_000 / 100;
    let (input, output) = io::pipe()?;
    let writer = thread::spawn(move || {
        let mut output = BufWriter::new(output);
        writeln!(output, "meter,start,import_kWh,note")?;
        for row in 0..rows {
            // Every seventh half hour is missing, so that runs do not merge.
            let (meter, slot) = (row / ROWS_PER_METER, row % ROWS_PER_METER * 7 / 6);
            writeln!(
                output,
                "meter-{meter:05},{},0.125,{note}",
                1_500_000_000 + slot * 1800
            )?;
        }
        output.flush()
    });
    let summary = inspect(input, &ReadOptions::default(), |_| {}).map_err(io::Error::other)?;
    writer.join().expect("the writer ends")?;
    assert_eq!(
        summary.amounts.import_wh.map(|wh| wh.0),
        Some(u128::from(rows) * 125_000)
    );
    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?
            .trim_end_matches("kB")
            .trim()
            .parse()
            .ok()
    });
    Ok(peak.expect("the kernel reports peak memory"))
}

#[test]
#[ignore = "reads 500 MB"]
fn a_500_mb_csv_takes_no_more_memory_than_a_small_one() {
    let small = peak_after_reading(25).unwrap();
    let large = peak_after_reading(500).unwrap();
    println!("peak memory: {small} KiB after 25 MB, {large} KiB after 500 MB");
    assert!(large < small + 1024);
}
