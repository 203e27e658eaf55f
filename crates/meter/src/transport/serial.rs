//! Frames over a radio modem on a serial port.

use std::path::PathBuf;

use anyhow::anyhow;
use gridseal_protocol::frame::FrameKind;
use gridseal_serial::Event;

use super::{Ends, Heard};

pub(super) async fn carry(ends: Ends, path: PathBuf, baud: u32) {
    let (port, mut warned) = (path.display().to_string(), false);
    let report = |event| {
        let heard = match event {
            Event::Opened => {
                warned = false;
                Heard::Mended
            }
            Event::Frame(frame) if is_from_a_station(&frame) => Heard::Frame(frame),
            Event::Frame(_) => return,
            Event::Down(error) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(port, %error, "cannot use the serial port; trying again until it works");
                }
                Heard::Trouble(anyhow!(
                    "cannot use the serial port {port}: {error}; check that the modem is plugged in and that this user may open it"
                ))
            }
        };
        let _ = ends.incoming.try_send(heard);
    };
    gridseal_serial::carry(&path, baud, ends.outgoing, report).await;
}

/// A shared line also carries noise and what other meters send.
fn is_from_a_station(frame: &[u8]) -> bool {
    matches!(
        FrameKind::of(frame),
        Some(FrameKind::Ack | FrameKind::Reply(_) | FrameKind::TimeAnswer)
    )
}
