//! The README and the docs, run as they are printed. A test supplies only what the prose says that
//! the reader has. `.ci/examples` runs these, which need root.

mod billing;
mod bridges;
mod formats;
mod keys;
mod links;
mod meter;
mod operations;
mod ports;
mod postgresql;
mod readings;
mod readme;
mod recovery;
mod tutorial;
mod usage;

use std::collections::VecDeque;
use std::path::PathBuf;

use crate::support::markdown::{self, Block, Example};
use crate::support::{Shell, repository};

/// The pages that a test here takes to their end.
const RUN: &[&str] = &[
    "README.md",
    "docs/billing.md",
    "docs/bridges.md",
    "docs/console.md",
    "docs/deploy.md",
    "docs/formats.md",
    "docs/meter.md",
    "docs/operations.md",
    "docs/ports.md",
    "docs/postgresql.md",
    "docs/tasks/add-a-person.md",
    "docs/tasks/add-a-standby.md",
    "docs/tasks/add-homes.md",
    "docs/tasks/back-up.md",
    "docs/tasks/bill-a-month.md",
    "docs/tasks/connect-a-meter.md",
    "docs/tasks/correct-readings.md",
    "docs/tasks/erase-personal-data.md",
    "docs/tasks/find-silent-meters.md",
    "docs/tasks/load-a-file.md",
    "docs/tasks/move-a-meter.md",
    "docs/tasks/move-to-postgresql.md",
    "docs/tasks/pair-a-home-device.md",
    "docs/tasks/recover-a-gateway.md",
    "docs/tasks/recover-a-login.md",
    "docs/tasks/recover-a-meter.md",
    "docs/tasks/recover-a-provider.md",
    "docs/tasks/recover-the-ca.md",
    "docs/tasks/recover-the-registry.md",
    "docs/tasks/retire-a-meter.md",
    "docs/tasks/rotate-the-keys.md",
    "docs/tasks/start-the-services.md",
    "docs/tasks/swap-a-meter.md",
    "docs/tasks/switch-a-home.md",
    "docs/tutorial.md",
    "docs/use.md",
    "examples/python-meter/README.md",
];

const PAGES_LEFT: [(&str, &str); 3] = [
    ("docs/api.md", "deploy::api runs it"),
    ("docs/firmware.md", ".ci/firmware runs it"),
    ("docs/performance.md", "it takes long, on a quiet machine"),
];

/// A block that uses one of these is left out. Of a block with `cargo`, only that line is, since
/// the tests are what it builds.
const TOOLS_LEFT: [(&str, &str); 5] = [
    ("docker ", "deploy::compose does the same in Podman"),
    (
        "helm ",
        "it needs a cluster; docs/deploy.md says how it was run",
    ),
    (
        "kubectl ",
        "it needs a cluster; docs/deploy.md says how it was run",
    ),
    (
        "sudo ",
        "it is for a Raspberry Pi; .ci/unit checks the unit",
    ),
    ("pip ", "it needs the network; .ci/examples does the same"),
];

fn blocks(path: &str) -> VecDeque<Block> {
    let is_left = |example: &Example| {
        let mut tools = TOOLS_LEFT.iter();
        tools.any(|(tool, _why)| example.command.contains(tool))
    };
    let mut blocks = markdown::blocks(path);
    blocks.retain_mut(|Block { examples, .. }| {
        examples.retain(|example| !example.command.starts_with("cargo "));
        !examples.is_empty() && !examples.iter().any(is_left)
    });
    blocks.into()
}

/// The blocks of a page that have not been taken yet. None may be left in the end.
struct Page(VecDeque<Block>);

impl Page {
    fn open(path: &str) -> Self {
        Self(blocks(path))
    }

    fn task(name: &str) -> Self {
        Self::open(&format!("docs/tasks/{name}.md"))
    }

    /// Runs the blocks under `heading`, and returns what the commands that show nothing print.
    /// One that shows its output is repeated until that comes.
    async fn follow(&mut self, shell: &mut Shell, heading: &str) -> String {
        let (mut examples, mut printed) = (self.block(heading), String::new());
        while self.0.front().is_some_and(|next| next.heading == heading) {
            examples.extend(self.block(heading));
        }
        for example in examples {
            match example.shown.is_empty() {
                true => printed += &shell.paste([example]).await,
                false => shell.soon_prints(&example, &example.shown).await,
            }
        }
        printed
    }

    /// The same for all that is left.
    async fn finish(mut self, shell: &mut Shell) -> String {
        let mut printed = String::new();
        while let Some(heading) = self.0.front().map(|next| next.heading.clone()) {
            printed += &self.follow(shell, &heading).await;
        }
        printed
    }

    /// The next block, which must be under `heading`.
    fn block(&mut self, heading: &str) -> Vec<Example> {
        let block = self.0.pop_front().expect(heading);
        assert_eq!(block.heading, heading, "no test runs {block:?}");
        block.examples
    }

    /// The same, for a block whose commands are run or checked one by one.
    fn commands<const N: usize>(&mut self, heading: &str) -> [Example; N] {
        let commands = self.block(heading).try_into();
        commands.unwrap_or_else(|block| panic!("the test expects {N} commands in {block:?}"))
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        let is_done = self.0.is_empty() || std::thread::panicking();
        assert!(is_done, "no test runs {:?}", self.0);
    }
}

/// Writes the blocks in `language` of the page at `path` to `files`, in order.
fn save(shell: &Shell, path: &str, language: &str, files: &[&str]) {
    let text = std::fs::read_to_string(repository(path)).unwrap();
    let fence = format!("```{language}\n");
    for (file, block) in files.iter().zip(text.split(&fence).skip(1)) {
        shell.write(file, block.split_once("```").unwrap().0);
    }
}

async fn quiet_shell() -> Shell {
    let mut shell = Shell::new().await;
    shell.keep("export GRIDSEAL_LOG=error");
    shell
}

/// A shell with the system that a task page starts, which the other pages build on.
async fn running_system() -> Shell {
    let mut shell = quiet_shell().await;
    Page::task("start-the-services").finish(&mut shell).await;
    shell
}

/// Enrols the meter `name` in `dir`. `name` may be followed by flags.
async fn enrol(shell: &Shell, dir: &str, name: &str) {
    let token = format!("$(gridseal meter add {name})");
    let enroll = format!("gridseal-meter enroll --dir {dir} --token {token}");
    shell.run(enroll).await;
}

/// Waits until the provider has heard that the meter has enrolled, and so takes commands for it.
async fn until_customer(shell: &Shell, name: &str) {
    let series = format!("gridseal readings series {name} --json");
    shell.soon_prints(series, r#""items""#).await;
}

/// Gives later commands another /dev, and returns the directory in which to plug ports into it.
fn private_dev(shell: &mut Shell, machine: &str) -> PathBuf {
    std::fs::create_dir_all(shell.path(machine).join("pts")).unwrap();
    shell.write(&format!("{machine}/null"), "");
    shell.keep(format!(
        "mount --bind /dev/null {machine}/null; mount --bind /dev/pts {machine}/pts; mount --rbind {machine} /dev"
    ));
    shell.path(machine)
}

/// The paths of all pages for users.
fn pages() -> Vec<String> {
    let entries = |dir: &'static str| {
        let entries = std::fs::read_dir(repository(dir)).unwrap();
        entries.map(move |entry| format!("{dir}{}", entry.unwrap().file_name().display()))
    };
    let readmes = entries("examples/").map(|example| example + "/README.md");
    let all = ["", "docs/", "docs/tasks/"].into_iter().flat_map(entries);
    all.chain(readmes)
        .filter(|path| path.ends_with(".md") && repository(path).exists())
        .collect()
}

#[test]
fn every_page_with_commands_is_run_or_has_a_reason() {
    for path in pages() {
        let is_left = PAGES_LEFT.iter().any(|(page, _why)| *page == path);
        if !is_left && !RUN.contains(&path.as_str()) {
            drop(Page::open(&path));
        }
    }
}
