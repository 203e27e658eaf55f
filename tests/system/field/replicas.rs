//! The provider as two replicas on PostgreSQL. `provider` is the first, and this holds the second.

use std::fs::File;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpStream;

use crate::support::{Background, ServerPair, System, database, eventually, free_address};

const ROUND_TRIP: Duration = Duration::from_millis(5);
/// The name of its directory and its log.
pub(super) const SECOND: &str = "replica";

pub(super) struct Replicas {
    second: Option<Background>,
    pub(super) second_address: SocketAddr,
    pub(super) servers: ServerPair,
}

impl Replicas {
    /// Starts the database, and has the system's provider use it.
    pub(super) async fn plan(system: &mut System) -> Self {
        let servers = ServerPair::start(ROUND_TRIP).await;
        system.use_this_database("provider", servers.database.clone());
        Self {
            second: None,
            second_address: free_address(),
            servers,
        }
    }

    pub(super) async fn start_second(&mut self, system: &System) {
        let address = self.second_address;
        let mut serve = system.cli(&format!("serve provider --dir {SECOND} --listen {address}"));
        let log = File::options()
            .create(true)
            .append(true)
            .open(system.cluster.log_path(SECOND));
        serve
            .0
            .envs(database::variables(&self.servers.database))
            .stderr(log.unwrap());
        self.second = Some(serve.spawn());
        eventually("the second replica listens", async || {
            TcpStream::connect(address).await.is_ok()
        })
        .await;
    }

    pub(super) async fn kill_second(&mut self) {
        self.second.take().unwrap().child.kill().await.unwrap();
    }

    pub(super) fn has_second_ended_by_itself(&mut self) -> bool {
        let second = self.second.as_mut();
        second.is_some_and(|second| second.child.try_wait().unwrap().is_some())
    }
}
