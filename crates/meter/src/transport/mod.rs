//! The ways to a station. Each moves frames and may lose them; the protocol repeats.

mod grpc;
mod udp;

use std::str::FromStr;

use anyhow::Result;
use gridseal_runtime::process::describe;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

/// How frames reach the station.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    #[default]
    Grpc,
    Udp,
}

impl FromStr for Transport {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "grpc" => Ok(Self::Grpc),
            "udp" => Ok(Self::Udp),
            _ => Err("choose grpc or udp"),
        }
    }
}

/// A transport's end of a [`Wire`].
struct Ends {
    outgoing: mpsc::Receiver<Vec<u8>>,
    incoming: mpsc::Sender<Result<Vec<u8>>>,
}

/// An open transport.
pub(crate) struct Wire {
    pub(crate) address: String,
    outgoing: mpsc::Sender<Vec<u8>>,
    incoming: mpsc::Receiver<Result<Vec<u8>>>,
    /// What last went wrong, if no frame has come since.
    pub(crate) trouble: Option<String>,
    _task: JoinSet<()>,
}

impl Wire {
    pub(crate) fn open(transport: &Transport, address: &str, x509_root: &[u8]) -> Self {
        let ((outgoing, to_send), (received, incoming)) = (mpsc::channel(1), mpsc::channel(16));
        let (ends, mut task) = (
            Ends {
                outgoing: to_send,
                incoming: received,
            },
            JoinSet::new(),
        );
        match transport {
            Transport::Grpc => {
                task.spawn(grpc::carry(ends, address.to_owned(), x509_root.to_vec()))
            }
            Transport::Udp => task.spawn(udp::carry(ends, address.to_owned())),
        };
        Self {
            address: address.to_owned(),
            outgoing,
            incoming,
            trouble: None,
            _task: task,
        }
    }

    /// Drops the frame if the transport is still busy with an earlier one.
    pub(crate) fn send(&self, frame: Vec<u8>) {
        let _ = self.outgoing.try_send(frame);
    }

    pub(crate) async fn receive(&mut self) -> Vec<u8> {
        loop {
            match self.incoming.recv().await {
                Some(Ok(frame)) => {
                    self.trouble = None;
                    return frame;
                }
                Some(Err(error)) => self.trouble = Some(describe(&error)),
                None => std::future::pending().await,
            }
        }
    }
}
