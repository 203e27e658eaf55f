//! Podman, in a network of its own.

use std::fs;

use serde_json::Value;

use super::repository;
use crate::support::{GRIDSEAL, METER, Network, Program};

pub(super) const IMAGE: &str = "gridseal:local";

/// A Podman of its own, with the image from deploy/Dockerfile. The programs in that are the ones
/// under test, and its base holds nothing but their shared libraries.
pub(super) struct Containers {
    pub(super) network: Network,
}

impl Containers {
    pub(super) async fn new() -> Self {
        let containers = Self {
            network: Network::new().await,
        };
        let dir = containers.network.dir();
        let at = dir.display();
        // runc also copes with hybrid cgroups, and the default limits can exceed the hard ones.
        let engine = format!(
            "[engine]\nruntime = 'runc'\ncgroup_manager = 'cgroupfs'\nevents_logger = 'file'\ntmp_dir = '{at}/tmp'\n\
            [containers]\nlog_driver = 'k8s-file'\ndefault_ulimits = ['nofile=4096:4096', 'nproc=4096:4096']\n\
            [network]\nnetwork_backend = 'netavark'\nnetwork_config_dir = '{at}/networks'\n"
        );
        let storage = format!(
            "[storage]\ndriver = 'overlay'\ngraphroot = '{at}/graph'\nrunroot = '{at}/run'\n"
        );
        fs::write(dir.join("containers.conf"), engine).unwrap();
        fs::write(dir.join("storage.conf"), storage).unwrap();

        let assemble = r#"mkdir base programs
            strip -o programs/gridseal "$1"
            strip -o programs/gridseal-meter "$2"
            ldd "$1" | grep -o '/[^ ]*' | xargs cp --parents --dereference -t base
            tar -C base -c . | podman import --quiet - localhost/base
            podman build --quiet --pull-never --file "$3" --tag "$4" \
                --build-arg BINARIES=prebuilt --build-arg RUNTIME_IMAGE=localhost/base programs"#;
        let shell = containers
            .run("bash")
            .words("-euo pipefail -c")
            .arg(assemble);
        (shell.arg("assemble").arg(GRIDSEAL).arg(METER))
            .arg(repository("deploy/Dockerfile"))
            .arg(IMAGE)
            .succeeds()
            .await;
        containers
    }

    pub(super) fn run(&self, program: &str) -> Program {
        let (mut program, dir) = (self.network.run(program), self.network.dir());
        (program.0)
            .env("CONTAINERS_CONF", dir.join("containers.conf"))
            .env("CONTAINERS_STORAGE_CONF", dir.join("storage.conf"));
        program
    }

    pub(super) fn podman(&self, words: &str) -> Program {
        self.run("podman").words(words)
    }

    /// `gridseal`, outside the containers, as whoever logged in with `--dir operator`.
    pub(super) fn cli(&self, words: &str) -> Program {
        self.run(GRIDSEAL)
            .words("--context operator/context.toml")
            .words(words)
    }

    pub(super) async fn inspect(&self, container: &str) -> Value {
        let json = self
            .podman("container inspect")
            .arg(container)
            .succeeds()
            .await;
        serde_json::from_str::<Value>(&json).unwrap()[0].take()
    }
}

impl Drop for Containers {
    fn drop(&mut self) {
        let logs = "for name in $(podman ps --all --format '{{.Names}}'); do echo \"--- $name\"; podman logs --tail 8 $name; done >&2";
        let remove = "podman rm --all --force --time 0 >/dev/null; umount --quiet graph/overlay";
        for script in [logs, remove]
            .iter()
            .skip(usize::from(!std::thread::panicking()))
        {
            let _ = self
                .run("bash")
                .arg("-c")
                .arg(script)
                .0
                .as_std_mut()
                .status();
        }
    }
}
