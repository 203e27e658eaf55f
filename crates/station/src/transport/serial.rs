//! Meters' frames over serial ports, each with a radio modem behind it.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use gridseal_protocol::airtime::Airtime;
use gridseal_runtime::Node;
use gridseal_serial::{DEFAULT_BAUD, Event, RadioOptions};
use tokio::sync::mpsc;

use crate::meters::{Answer, Line, Meters, Way};

/// Answers that may wait for a line. Past that they are lost, as on the air, and meters repeat.
const MAX_WAITING: usize = 32;

#[derive(Clone, clap::Args)]
pub(crate) struct SerialOptions {
    /// Also serve the meters behind the radio modem at this serial port; may be repeated
    #[arg(long, value_name = "PATH")]
    serial: Vec<PathBuf>,
    /// The speed of those ports
    #[arg(long, default_value_t = DEFAULT_BAUD, value_parser = clap::value_parser!(u32).range(1..), value_name = "BAUD")]
    serial_baud: u32,
    #[command(flatten)]
    radio: RadioOptions,
}

impl SerialOptions {
    /// That of each port's radio.
    pub(crate) fn airtime(&self) -> Result<Option<Airtime>> {
        let airtime = self.radio.airtime()?;
        ensure!(
            airtime.is_none() || !self.serial.is_empty(),
            "a station counts airtime only on serial ports; give --serial"
        );
        Ok(airtime)
    }

    pub(crate) fn start(&self, node: &Node, meters: &Arc<Meters>, airtime: Option<Airtime>) {
        // Two readers of one port would each get half of every frame.
        for path in BTreeSet::from_iter(&self.serial) {
            node.spawn(serve(
                path.clone(),
                self.serial_baud,
                airtime,
                meters.clone(),
            ));
        }
    }
}

/// Every meter on the line hears every answer, and only one can open it.
async fn serve(path: PathBuf, baud: u32, airtime: Option<Airtime>, meters: Arc<Meters>) {
    let (answers, outgoing) = mpsc::channel(MAX_WAITING);
    let line = Arc::new(Line::new(baud, airtime));
    let (port, mut warned) = (path.display().to_string(), false);
    let report = |event| match event {
        Event::Opened => {
            warned = false;
            tracing::info!(port, baud, "serving a serial port");
        }
        Event::Frame(frame) => {
            let answers = answers.clone();
            meters.receive(
                &frame,
                Answer::new(Way::Serial(line.clone()), move |answer, _| {
                    drop(answers.try_send(answer))
                }),
            );
        }
        Event::Down(error) => {
            if !std::mem::replace(&mut warned, true) {
                tracing::warn!(port, %error, "cannot use a serial port; trying again until it works");
            }
        }
    };
    gridseal_serial::carry(&path, baud, outgoing, report).await;
}
