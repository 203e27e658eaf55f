//! Frames over the serial port of a radio modem in transparent mode. Both ends of a line use this.

mod radio;

use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::time::Duration;

pub use gridseal_framing as framing;
use gridseal_process::Backoff;
use serial2_tokio::SerialPort;
use tokio::sync::mpsc;

use crate::framing::{Decoder, MAX_ENCODED};
pub use crate::radio::RadioOptions;

/// What most radio modems are set to when they are new.
pub const DEFAULT_BAUD: u32 = 9600;

/// What happened on a line.
#[derive(Debug)]
pub enum Event {
    Opened,
    Frame(Vec<u8>),
    /// The port failed or cannot be opened. It is tried again.
    Down(io::Error),
}

/// How long the longest frame takes to send, at ten bits to a byte.
pub fn frame_time(baud: u32) -> Duration {
    Duration::from_secs(10 * MAX_ENCODED as u64) / baud.max(1)
}

/// Writes `outgoing` to the port and reports what it reads, until it is dropped.
pub async fn carry(
    path: &Path,
    baud: u32,
    mut outgoing: mpsc::Receiver<Vec<u8>>,
    mut report: impl FnMut(Event),
) {
    let mut backoff = Backoff::reconnect();
    loop {
        let Err(error) = async {
            let port = SerialPort::open(path, baud)?;
            // What waited for the port is stale by now, and its sender repeats what matters.
            while outgoing.try_recv().is_ok() {}
            report(Event::Opened);
            let heard = |frame| {
                backoff.reset();
                report(Event::Frame(frame));
            };
            tokio::select! {
                failed = read(&port, heard) => failed,
                failed = write(&port, &mut outgoing) => failed,
            }
        }
        .await;
        report(Event::Down(error));
        backoff.pause().await;
    }
}

async fn read(port: &SerialPort, mut heard: impl FnMut(Vec<u8>)) -> io::Result<Infallible> {
    let (mut decoder, mut buffer) = (Decoder::default(), [0; 512]);
    loop {
        let length = port.read(&mut buffer).await?;
        if length == 0 {
            return Err(io::Error::other("it was unplugged"));
        }
        let bytes = buffer[..length].iter();
        bytes
            .filter_map(|byte| decoder.push(*byte))
            .for_each(&mut heard);
        // A busy line must not keep the frames that it brought from being answered.
        tokio::task::yield_now().await;
    }
}

async fn write(
    port: &SerialPort,
    outgoing: &mut mpsc::Receiver<Vec<u8>>,
) -> io::Result<Infallible> {
    while let Some(frame) = outgoing.recv().await {
        port.write_all(&framing::encode(&frame)).await?;
    }
    std::future::pending().await
}
