//! A reader's terminal, on a machine with nothing else running.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::markdown::{Example, shows};
use super::{Background, GRIDSEAL, Network, PATIENCE, Program};

/// Each command gets a bash and a mount namespace of its own, which begin with what was [kept](Self::keep).
pub(crate) struct Shell {
    jobs: Vec<(String, Background)>,
    kept: String,
    network: Network,
}

impl Shell {
    pub(crate) async fn new() -> Self {
        let programs = Path::new(GRIDSEAL).parent().unwrap().display();
        Self {
            jobs: Vec::new(),
            kept: format!("PATH='{programs}':$PATH\n"),
            network: Network::new().await,
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.network.dir().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: &str) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// For a line that must hold for every later command, such as an `export` or a `mount`.
    pub(crate) fn keep(&mut self, line: impl AsRef<str>) {
        self.kept += &format!("{}\n", line.as_ref());
    }

    pub(crate) fn command(&self, line: impl AsRef<str>) -> Program {
        let bash = self.network.run("unshare");
        bash.words("--mount --propagation private bash -euo pipefail -c")
            .arg(self.kept.clone() + line.as_ref())
    }

    /// What it prints, once it has succeeded.
    pub(crate) async fn run(&self, line: impl AsRef<str>) -> String {
        self.command(line).succeeds().await
    }

    /// Checks that it succeeds and [`shows`] `shown`.
    pub(crate) async fn prints(&self, line: impl AsRef<str>, shown: &str) {
        let printed = self.run(&line).await;
        let line = line.as_ref();
        assert!(shows(&printed, shown), "{line}\nlacks {shown}:\n{printed}");
    }

    /// The same for a query of what is still on its way, which is therefore repeated.
    pub(crate) async fn soon_prints(&self, line: impl AsRef<str>, shown: &str) {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            let output = self.command(&line).output().await;
            if output.status.success() && shows(&String::from_utf8_lossy(&output.stdout), shown) {
                return;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        self.prints(line, shown).await;
    }

    /// For a command that runs until it is stopped.
    pub(crate) fn start(&self, line: impl AsRef<str>) -> Background {
        self.command(format!("exec {}", line.as_ref())).spawn()
    }

    /// The same, left running until it is [stopped](Self::stop) or the shell ends.
    pub(crate) fn start_job(&mut self, line: impl AsRef<str>) {
        self.jobs.push((line.as_ref().to_owned(), self.start(line)));
    }

    /// Runs one after another with no pause, and returns what they print.
    pub(crate) async fn paste(&mut self, examples: impl IntoIterator<Item = Example>) -> String {
        let mut printed = String::new();
        for example in examples {
            if example.sets_a_variable() {
                self.keep(example);
            } else if let Some(job) = example.command.strip_suffix('&') {
                self.start_job(job);
            } else {
                printed += &(self.run(example).await + "\n");
            }
        }
        printed
    }

    /// Stops the job whose command holds `words`.
    pub(crate) async fn stop(&mut self, words: &str) {
        let index = self.jobs.iter().position(|(job, _)| job.contains(words));
        self.jobs.remove(index.unwrap()).1.stop().await;
    }
}
