//! The ways to a station. Each moves frames and may lose them; the protocol repeats.

mod grpc;
mod serial;
pub(crate) mod udp;

use std::path::PathBuf;
use std::str::FromStr;

use gridseal_client::Dialer;
use gridseal_process::describe;
use gridseal_protocol::trust::Trust;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

/// How frames reach the station.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    #[default]
    Grpc,
    Udp,
    /// A radio modem at this serial port.
    Serial(PathBuf),
}

impl FromStr for Transport {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "grpc" => Ok(Self::Grpc),
            "udp" => Ok(Self::Udp),
            _ => match text.strip_prefix("serial:") {
                Some(path) if !path.is_empty() => Ok(Self::Serial(path.into())),
                _ => Err("choose grpc, udp or serial:PATH"),
            },
        }
    }
}

/// What a transport has to tell.
enum Heard {
    Frame(Vec<u8>),
    Trouble(anyhow::Error),
    /// The last trouble is over.
    Mended,
    /// Whether the station will nudge the meter from now on.
    Subscribed(bool),
    Nudge,
}

/// What a [`Wire`] brings.
pub(crate) enum Arrival {
    Frame(Vec<u8>),
    /// Something waits at the station.
    Nudge,
    /// [`Wire::is_subscribed`] has changed.
    Subscription,
}

/// A transport's end of a [`Wire`].
struct Ends {
    outgoing: mpsc::Receiver<Vec<u8>>,
    incoming: mpsc::Sender<Heard>,
}

/// A meter's clock may be wrong, so it goes by the CA's roots alone.
pub(crate) fn dialer(trust: Trust<'_>) -> Dialer {
    Dialer::trusting_any(trust.sets().map(|keys| keys.x509_root)).ignoring_expiry()
}

/// An open transport.
pub(crate) struct Wire {
    pub(crate) address: String,
    outgoing: mpsc::Sender<Vec<u8>>,
    incoming: mpsc::Receiver<Heard>,
    /// What last went wrong, if no frame has come since.
    pub(crate) trouble: Option<String>,
    /// Whether the station will nudge the meter.
    pub(crate) is_subscribed: bool,
    _task: JoinSet<()>,
}

impl Wire {
    /// With `subscribes`, it asks to be nudged where the transport and the station allow that.
    pub(crate) fn open(
        transport: &Transport,
        baud: u32,
        address: &str,
        trust: Trust<'_>,
        subscribes: bool,
    ) -> Self {
        let ((outgoing, to_send), (received, incoming)) = (mpsc::channel(1), mpsc::channel(64));
        let (ends, mut task) = (
            Ends {
                outgoing: to_send,
                incoming: received,
            },
            JoinSet::new(),
        );
        match transport {
            Transport::Grpc => task.spawn(grpc::carry(
                ends,
                address.to_owned(),
                dialer(trust),
                subscribes,
            )),
            Transport::Udp => task.spawn(udp::carry(ends, address.to_owned())),
            Transport::Serial(path) => task.spawn(serial::carry(ends, path.clone(), baud)),
        };
        Self {
            address: match transport {
                Transport::Serial(path) => format!("the far end of {}", path.display()),
                Transport::Grpc | Transport::Udp => address.to_owned(),
            },
            outgoing,
            incoming,
            trouble: None,
            is_subscribed: false,
            _task: task,
        }
    }

    /// Drops the frame if the transport is still busy with an earlier one.
    pub(crate) fn send(&self, frame: Vec<u8>) {
        let _ = self.outgoing.try_send(frame);
    }

    pub(crate) async fn receive(&mut self) -> Arrival {
        loop {
            match self.incoming.recv().await {
                Some(Heard::Frame(frame)) => {
                    self.trouble = None;
                    return Arrival::Frame(frame);
                }
                Some(Heard::Nudge) => return Arrival::Nudge,
                Some(Heard::Subscribed(is_subscribed)) => {
                    self.is_subscribed = is_subscribed;
                    return Arrival::Subscription;
                }
                Some(Heard::Trouble(error)) => self.trouble = Some(describe(&error)),
                Some(Heard::Mended) => self.trouble = None,
                None => std::future::pending().await,
            }
        }
    }
}
