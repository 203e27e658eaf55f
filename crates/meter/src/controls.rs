//! What commands have set. It outlives the agent, and the inputs follow it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use gridseal_protocol::command::Body;
use gridseal_store::{Format, file};
use tokio::sync::watch;

const FILE: &str = "controls";
const FORMAT: Format = Format {
    kind: "meter controls file",
    version: 1,
};

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct State {
    #[prost(bool, tag = "1")]
    pub(crate) disconnected: bool,
    #[prost(uint32, optional, tag = "2")]
    pub(crate) load_limit_watts: Option<u32>,
    #[prost(uint32, optional, tag = "3")]
    pub(crate) report_interval: Option<u32>,
    /// How often an immediate report has been asked for.
    #[prost(uint64, tag = "4")]
    pub(crate) reads_asked: u64,
}

pub(crate) struct Controls {
    path: PathBuf,
    state: watch::Sender<State>,
}

impl Controls {
    pub(crate) fn load(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        Ok(Self {
            state: watch::Sender::new(file::load(&path, FORMAT)?.unwrap_or_default()),
            path,
        })
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<State> {
        self.state.subscribe()
    }

    pub(crate) fn apply(&self, body: Body) -> Result<()> {
        let mut state = *self.state.borrow();
        match body {
            Body::Disconnect => state.disconnected = true,
            Body::Reconnect => state.disconnected = false,
            Body::SetLoadLimit(watts) => {
                state.load_limit_watts = Some(watts).filter(|watts| *watts > 0)
            }
            Body::SetReportingInterval(seconds) => state.report_interval = Some(seconds),
            Body::ReadNow => state.reads_asked += 1,
            Body::SetTariff(_) => {}
        }
        file::save(&self.path, FORMAT, &state)?;
        self.state.send_replace(state);
        Ok(())
    }
}
