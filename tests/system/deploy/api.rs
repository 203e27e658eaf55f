//! docs/api.md, run as it is printed.

use prost::Message;
use prost_types::FileDescriptorSet;

use crate::support::markdown::{self, Example, shows};
use crate::support::{Shell, eventually, repository};

#[tokio::test]
#[ignore = "needs root and the tools of .ci/tools"]
async fn every_example_prints_what_the_page_shows() {
    let blocks = markdown::blocks("docs/api.md").into_iter();
    let examples: Vec<_> = blocks.flat_map(|block| block.examples).collect();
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

    let mut shell = Shell::new().await;
    for dir in ["proto", "deploy"] {
        std::os::unix::fs::symlink(repository(dir), shell.path(dir)).unwrap();
    }
    let mut dev = shell.start("gridseal dev --dir dev");
    assert_eq!(dev.line().await, "ready");
    shell.keep("exec 2>&1");
    for example in &examples {
        if example.sets_a_variable() {
            shell.keep(example);
            continue;
        }
        let run = async || {
            let output = shell.command(example).output().await;
            let printed = String::from_utf8_lossy(&output.stdout).into_owned();
            let should_fail = example.shown.starts_with("ERROR:\n");
            (
                output.status.success() != should_fail && shows(&printed, &example.shown),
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
