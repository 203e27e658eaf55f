//! docs/api.md, run as it is printed.

use std::path::Path;

use prost::Message;
use prost_types::FileDescriptorSet;

use super::network::Network;
use super::repository;
use crate::support::{GRIDSEAL, eventually};

/// A command from a `console` block, and the lines below it.
struct Example {
    command: String,
    shown: Vec<String>,
}

fn examples(page: &str) -> Vec<Example> {
    let mut examples: Vec<Example> = Vec::new();
    for block in page.split("```console\n").skip(1) {
        for line in block.lines().take_while(|line| *line != "```") {
            match (line.strip_prefix("$ "), examples.last_mut()) {
                (Some(command), _) => examples.push(Example {
                    command: command.to_owned(),
                    shown: Vec::new(),
                }),
                (None, Some(last)) if last.command.ends_with('\\') => {
                    last.command += &format!("\n{line}")
                }
                (None, last) => last.unwrap().shown.push(line.to_owned()),
            }
        }
    }
    examples
}

impl Example {
    /// Whether what is shown comes in `printed` in that order. `...` stands for anything, and
    /// spacing does not count.
    fn fits(&self, printed: &str) -> bool {
        let squeeze = |text: &str| text.split_whitespace().collect::<String>();
        let (shown, printed) = (squeeze(&self.shown.concat()), squeeze(printed));
        let rest = shown
            .split("...")
            .try_fold(printed.as_str(), |rest, piece| {
                rest.split_once(piece).map(|(_, rest)| rest)
            });
        rest.is_some()
    }

    fn sets_a_variable(&self) -> bool {
        self.command.starts_with("export ") || self.command.contains("=(")
    }
}

#[tokio::test]
#[ignore = "needs root and the tools of .ci/tools"]
async fn every_example_prints_what_the_page_shows() {
    let examples = examples(&std::fs::read_to_string(repository("docs/api.md")).unwrap());
    for file in FileDescriptorSet::decode(gridseal_api::DESCRIPTORS)
        .unwrap()
        .file
    {
        for service in &file.service {
            let call = format!("gridseal.v1.{}/", service.name());
            let calls = |example: &Example| {
                example.command.starts_with("grpcurl") && example.command.contains(&call)
            };
            assert!(examples.iter().any(calls), "{call} has no example");
        }
    }

    let network = Network::new().await;
    for dir in ["proto", "deploy"] {
        std::os::unix::fs::symlink(repository(dir), network.dir().join(dir)).unwrap();
    }
    let mut dev = network.run(GRIDSEAL).words("dev --dir dev").spawn();
    assert_eq!(dev.line().await, "ready");
    let programs = Path::new(GRIDSEAL).parent().unwrap().display();
    let mut shell = format!("PATH='{programs}':$PATH\nexec 2>&1\n");
    for example in &examples {
        if example.sets_a_variable() {
            shell += &format!("{}\n", example.command);
            continue;
        }
        let run = async || {
            let bash = network.run("bash").words("-euo pipefail -c");
            let output = bash.arg(shell.clone() + &example.command).output().await;
            let printed = String::from_utf8_lossy(&output.stdout).into_owned();
            let should_fail = example.shown.first().is_some_and(|line| line == "ERROR:");
            (
                output.status.success() != should_fail && example.fits(&printed),
                printed,
            )
        };
        // What a meter has sent takes a moment to reach the provider.
        if example.command.starts_with("gridseal readings") {
            eventually(&example.command, async || run().await.0).await;
        }
        let (as_shown, printed) = run().await;
        assert!(as_shown, "{}\n{printed}", example.command);
    }
    dev.stop().await;
}
