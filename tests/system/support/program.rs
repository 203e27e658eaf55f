//! Running the two programs.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use super::PATIENCE;

pub(crate) const GRIDSEAL: &str = env!("CARGO_BIN_EXE_gridseal");
pub(crate) const METER: &str = env!("CARGO_BIN_EXE_gridseal-meter");

/// `GRIDSEAL_TEST_PROGRAMS` names a directory with another build of the two programs, such as a
/// release's, to run the tests against.
pub(crate) fn under_test(program: &str) -> PathBuf {
    let other = std::env::var_os("GRIDSEAL_TEST_PROGRAMS");
    match (other, Path::new(program).file_name()) {
        (Some(dir), Some(name)) if [GRIDSEAL, METER].contains(&program) => {
            Path::new(&dir).join(name)
        }
        _ => program.into(),
    }
}

/// A command line.
pub(crate) struct Program(pub(crate) Command);

impl Program {
    pub(crate) fn new(path: &str) -> Self {
        let mut command = Command::new(under_test(path));
        command
            .env_remove("GRIDSEAL_CONTEXT")
            .stdin(Stdio::null())
            .kill_on_drop(true);
        Self(command)
    }

    /// Adds arguments that hold no spaces themselves.
    pub(crate) fn words(mut self, words: &str) -> Self {
        self.0.args(words.split_whitespace());
        self
    }

    pub(crate) fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.0.arg(argument);
        self
    }

    pub(crate) async fn output(&mut self) -> Output {
        let output = tokio::time::timeout(PATIENCE * 2, self.0.output()).await;
        output
            .unwrap_or_else(|_| panic!("{:?} does not end", self.0.as_std()))
            .unwrap()
    }

    /// Whether it succeeds, for what is tried again.
    pub(crate) async fn try_run(&mut self) -> bool {
        self.output().await.status.success()
    }

    /// Its stdout, once it has succeeded.
    pub(crate) async fn succeeds(mut self) -> String {
        let output = self.output().await;
        assert!(
            output.status.success(),
            "{:?}: {}",
            self.0.as_std(),
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout)
            .unwrap()
            .trim_end()
            .to_owned()
    }

    pub(crate) async fn json(self) -> Value {
        serde_json::from_str(&self.arg("--json").succeeds().await).unwrap()
    }

    /// Its JSON, or null if it fails.
    pub(crate) async fn try_json(self) -> Value {
        serde_json::from_slice(&self.arg("--json").output().await.stdout).unwrap_or_default()
    }

    /// Checks that it fails, and that its last line holds every one of `expected`. Returns its stderr.
    pub(crate) async fn fails(mut self, expected: &[&str]) -> String {
        let output = self.output().await;
        self.has_failed(output, expected)
    }

    pub(super) fn has_failed(&self, output: Output, expected: &[&str]) -> String {
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            output.status.code(),
            Some(1),
            "{:?}: {stderr}",
            self.0.as_std()
        );
        let last = stderr.lines().last().unwrap_or_default();
        assert!(
            expected.iter().all(|text| last.contains(text)),
            "{last:?} lacks some of {expected:?}"
        );
        stderr
    }

    pub(crate) fn spawn(mut self) -> Background {
        let mut child = self.0.stdout(Stdio::piped()).spawn().unwrap();
        Background {
            stdout: BufReader::new(child.stdout.take().unwrap()).lines(),
            child,
        }
    }
}

pub(crate) fn signal(process_id: u32, signal: Signal) {
    kill_process(Pid::from_raw(process_id as i32).unwrap(), signal).unwrap();
}

/// A running program, which is killed when this is dropped.
pub(crate) struct Background {
    pub(crate) child: Child,
    stdout: Lines<BufReader<ChildStdout>>,
}

impl Background {
    pub(crate) async fn line(&mut self) -> String {
        tokio::time::timeout(PATIENCE, self.stdout.next_line())
            .await
            .unwrap()
            .unwrap()
            .expect("it ended")
    }

    /// Sends SIGTERM, and checks that it stops cleanly.
    pub(crate) async fn stop(mut self) {
        signal(self.child.id().unwrap(), Signal::TERM);
        assert!(
            tokio::time::timeout(PATIENCE, self.child.wait())
                .await
                .unwrap()
                .unwrap()
                .success()
        );
    }
}
