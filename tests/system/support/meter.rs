//! An enrolled meter, and its agent as a process.

use std::ops::Range;
use std::path::PathBuf;

use super::{METER, PATIENCE, Program};

/// A meter's directory, for `gridseal-meter`.
pub(crate) struct Meter {
    pub(crate) dir: PathBuf,
}

impl Meter {
    pub(crate) fn at(dir: PathBuf) -> Self {
        Self { dir }
    }

    pub(crate) fn command(&self, words: &str) -> Program {
        Program::new(METER).words(words).arg("--dir").arg(&self.dir)
    }

    pub(crate) fn enroll(&self, token: &str) -> Program {
        self.command("enroll").arg("--token").arg(token)
    }

    /// Runs until everything is acknowledged.
    pub(crate) fn once(&self, flags: &str) -> Program {
        let timeout = if flags.contains("--timeout") {
            String::new()
        } else {
            format!("--timeout {}", PATIENCE.as_secs())
        };
        self.command("run --once --log warn")
            .words(&timeout)
            .words(flags)
    }

    /// Sends half hours of 2024, by their number. Half hour `n` uses `n + 1` watt-hours.
    pub(crate) fn send(&self, half_hours: Range<u64>, flags: &str) -> Program {
        let at = |n: u64| jiff::Timestamp::from_second(1_704_067_200 + 1800 * n as i64).unwrap();
        let rows: String = half_hours
            .map(|n| format!("{},{},{}\n", at(n), at(n + 1), n + 1))
            .collect();
        let path = self.dir.join("input.csv");
        std::fs::write(&path, format!("start,end,import_Wh\n{rows}")).unwrap();
        self.once(flags)
            .words("--values interval --input")
            .arg(path)
    }

    /// Like [`Meter::send`], for readings that stay in the outbox: after `seconds` the run must fail
    /// with every one of `expected`. Returns its stderr.
    ///
    /// A slow start counts towards that time, so a run that says it had too little is given more.
    pub(crate) async fn fails_to_send(
        &self,
        half_hours: Range<u64>,
        flags: &str,
        mut seconds: u64,
        expected: &[&str],
    ) -> String {
        let expected = [expected, &["the rest stay in the outbox"]].concat();
        loop {
            let mut run = self.send(half_hours.clone(), &format!("{flags} --timeout {seconds}"));
            let output = run.output().await;
            let stderr = String::from_utf8_lossy(&output.stderr);
            let says = |text: &&str| stderr.contains(text);
            let was_cut_short = ["not enough time", "give it again"].iter().any(says);
            if !was_cut_short || expected.iter().all(says) || seconds > PATIENCE.as_secs() / 2 {
                return run.has_failed(output, &expected);
            }
            seconds *= 2;
        }
    }
}
