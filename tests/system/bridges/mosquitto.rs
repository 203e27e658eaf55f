//! A real broker, and a subscriber whose session outlasts it.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::Value;

use crate::support::{Background, Program, System, eventually, free_address};

pub(super) struct Mosquitto {
    address: SocketAddr,
    config: PathBuf,
    process: Option<Background>,
}

impl Mosquitto {
    /// Anyone may connect at its own address. `more` is the configuration of further listeners.
    pub(super) async fn start(system: &System, more: &str) -> Self {
        let (address, config) = (free_address(), system.path("mosquitto.conf"));
        // Only if it is started as root does it heed `user`, and it could not read the directory otherwise.
        let text = format!(
            "user root\nlog_dest none\nper_listener_settings true\npersistence true\nmax_queued_messages 100000\n\
             listener {} 127.0.0.1\nallow_anonymous true\n{more}",
            address.port()
        );
        std::fs::write(&config, text).unwrap();
        let mut broker = Self {
            address,
            config,
            process: None,
        };
        broker.launch().await;
        broker
    }

    pub(super) async fn launch(&mut self) {
        let mut program = Program::new("mosquitto").arg("-c").arg(&self.config);
        program.0.current_dir(self.config.parent().unwrap());
        self.process = Some(program.spawn());
        eventually("the broker listens", async || {
            self.client("mosquitto_sub -t up -E").try_run().await
        })
        .await;
    }

    pub(super) async fn stop(&mut self) {
        self.process.take().unwrap().stop().await;
    }

    pub(super) fn process_id(&self) -> u32 {
        self.process.as_ref().unwrap().child.id().unwrap()
    }

    pub(super) fn url(&self) -> String {
        format!("mqtt://{}", self.address)
    }

    /// One of Mosquitto's own.
    pub(super) fn client(&self, command: &str) -> Program {
        let (program, flags) = command.split_once(' ').unwrap();
        let address = format!("-h 127.0.0.1 -p {}", self.address.port());
        Program::new(program).words(&address).words(flags)
    }

    pub(super) async fn subscribe(&self) -> Subscriber {
        let command = "mosquitto_sub -i subscriber -c -q 1 -v -t #";
        self.client(command).arg("-E").succeeds().await;
        Subscriber {
            process: self.client(command).spawn(),
            topics: Vec::new(),
            payloads: Vec::new(),
        }
    }
}

pub(super) struct Subscriber {
    process: Background,
    pub(super) topics: Vec<String>,
    /// One that is not JSON is a string.
    pub(super) payloads: Vec<Value>,
}

impl Subscriber {
    pub(super) async fn until(&mut self, is_done: impl Fn(&Self) -> bool) {
        while !is_done(self) {
            let line = self.process.line().await;
            let (topic, payload) = line.split_once(' ').unwrap();
            self.topics.push(topic.to_owned());
            let json = serde_json::from_str(payload);
            self.payloads.push(json.unwrap_or_else(|_| payload.into()));
        }
    }

    /// What has come on `topic`.
    pub(super) fn on(&self, topic: &str) -> Vec<&Value> {
        let all = self.topics.iter().zip(&self.payloads);
        all.filter_map(|(its, payload)| (its == topic).then_some(payload))
            .collect()
    }
}
