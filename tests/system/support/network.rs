//! Network namespaces for tests.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::Program;

/// A network namespace and a directory. The default ports are free there, and nothing gets out.
pub(crate) struct Network {
    pub(crate) name: String,
    dir: TempDir,
}

impl Network {
    pub(crate) async fn new() -> Self {
        let network = Self {
            name: format!("gridseal-{:08x}", rand::random::<u32>()),
            dir: tempfile::tempdir().unwrap(),
        };
        let add = Program::new("ip").words("netns add").arg(&network.name);
        add.succeeds().await;
        network.run("ip").words("link set lo up").succeeds().await;
        network
    }

    pub(crate) fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub(crate) fn run(&self, program: &str) -> Program {
        let mut entered = Program::new("nsenter").arg(format!("--net=/run/netns/{}", self.name));
        entered.0.current_dir(self.dir());
        entered.arg(program)
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        let _ = Command::new("ip")
            .args(["netns", "delete", &self.name])
            .status();
    }
}
