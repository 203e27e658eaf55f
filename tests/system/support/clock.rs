//! Wrong clocks, by libfaketime.

use std::path::PathBuf;

use super::Program;

impl Program {
    /// Runs it with a wall clock that is `seconds` ahead. The library is loaded directly, since a
    /// signal to the `faketime` command would not reach the program.
    pub(crate) fn with_clock_off_by(mut self, seconds: i64) -> Self {
        if seconds != 0 {
            self.0
                .env("LD_PRELOAD", library())
                .env("FAKETIME", format!("{seconds:+}"))
                .env("DONT_FAKE_MONOTONIC", "1");
        }
        self
    }
}

pub(crate) fn library() -> PathBuf {
    let architectures = std::fs::read_dir("/usr/lib").unwrap().flatten();
    architectures
        .map(|entry| entry.path().join("faketime/libfaketimeMT.so.1"))
        .find(|path| path.exists())
        .expect("libfaketime is installed")
}
