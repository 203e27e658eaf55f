//! What is done to the site's services, much of which fails while other things are broken.

use std::time::Duration;

use rustix::process::Signal;

use super::site::{Accepted, HOMES, REVOCABLE, Site};
use crate::support::signal;

/// Long enough for every live home to report.
const BACKLOG: Duration = Duration::from_millis(2500);

impl Site {
    /// What an operator's command prints, if it succeeds.
    pub(super) async fn attempt(&self, words: &str) -> Option<String> {
        let output = self.system.cli(words).output().await;
        let printed = String::from_utf8(output.stdout).unwrap();
        output.status.success().then(|| printed.trim().to_owned())
    }

    pub(super) async fn send_numbered_command(&mut self, home: usize) {
        self.commands_sent += 1;
        let (home, watts) = (HOMES[home].name, self.commands_sent);
        let send = format!("command send {home} set-load-limit {watts}");
        if self.attempt(&send).await.is_some() {
            self.commands.push(Accepted {
                home,
                watts,
                is_forgotten: false,
            });
        }
    }

    pub(super) async fn move_home(&self, home: usize, to: &str) {
        let (name, place) = (HOMES[home].name, HOMES[home].placed_at(to));
        self.attempt(&format!("meter move {name} {place}")).await;
    }

    pub(super) async fn replace_revoked(&mut self) -> bool {
        if !self.invite_again(REVOCABLE).await {
            return false;
        }
        self.system.stop(REVOCABLE).await;
        let logged = self.system.log(REVOCABLE).len();
        self.system.launch(REVOCABLE).await;
        self.system.log(REVOCABLE)[logged..].contains("enrolled")
    }

    pub(super) async fn destroy(&mut self, station: &str, above: &str) {
        let above = self.system.cluster.process_id(above);
        above.inspect(|id| signal(*id, Signal::STOP));
        tokio::time::sleep(BACKLOG).await;
        self.system.kill(station).await;
        self.system.wipe(station);
        above.inspect(|id| signal(*id, Signal::CONT));
    }

    pub(super) async fn replace_destroyed(&mut self, station: &str) -> bool {
        let can_join = self.are_well(&["ca", "registry"]) && self.invite_again(station).await;
        if can_join {
            self.system.launch(station).await;
        }
        can_join
    }

    /// If that fails, the backup before it is the one to restore.
    pub(super) async fn back_up_provider(&mut self) {
        let backup = "backup provider --output provider.backup";
        if let Some(replicas) = &self.replicas {
            replicas.servers.begin_lag().await;
        } else if self.system.databases.contains_key("provider") {
            self.system.back_up("provider").await;
        } else if self.attempt(backup).await.is_none() {
            return;
        }
        self.commands_backed_up = self.commands.len();
    }

    pub(super) async fn restore_provider(&mut self) -> bool {
        if let Some(replicas) = &mut self.replicas {
            replicas.servers.fail_over().await;
        } else if self.are_well(&["provider"]) {
            self.system.restore("provider").await;
        } else {
            return false;
        }
        for command in &mut self.commands[self.commands_backed_up..] {
            command.is_forgotten = true;
        }
        true
    }

    /// Whether each is running, and has room on its disk.
    fn are_well(&self, services: &[&str]) -> bool {
        let cluster = &self.system.cluster;
        let is_well =
            |name: &&str| cluster.process_id(name).is_some() && !self.disks[*name].is_full();
        services.iter().all(is_well)
    }

    /// Leaves a new token for the service's next start.
    async fn invite_again(&self, service: &str) -> bool {
        let token = self.attempt(&format!("service replace {service}")).await;
        let path = self.system.path(&format!("{service}.token"));
        token
            .map(|token| std::fs::write(path, token).unwrap())
            .is_some()
    }
}
