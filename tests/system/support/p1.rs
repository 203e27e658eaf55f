//! A meter's P1 port, and the cables that lead from it.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use crc::{CRC_16_ARC, Crc};
use rustix::termios::{self, LocalModes};

use super::pty::{open_port, pseudo_terminal};
use super::{System, eventually};

/// A telegram of the equipment `id`, `second` seconds after 11:00 UTC on 1 March 2024.
pub(crate) fn telegram(id: u8, second: u32, watt_hours: u64) -> String {
    telegram_at(id, 1_709_290_800 + i64::from(second), watt_hours)
}

/// A telegram of before DSMR 4, which has neither a clock nor a CRC.
pub(crate) fn clockless(id: u8, watt_hours: u64) -> String {
    format!("/OLD5\r\n\r\n0-0:96.1.1(453{id})\r\n1-0:1.8.1({watt_hours:09}*Wh)\r\n!\r\n")
}

/// A telegram of the equipment `id` at a Unix `time`.
pub(crate) fn telegram_at(id: u8, time: i64, watt_hours: u64) -> String {
    let winter_time = jiff::Timestamp::from_second(time + 3600).unwrap();
    let stamp = winter_time.strftime("%y%m%d%H%M%S");
    let equipment = hex::encode_upper(format!("E{id}"));
    let text = format!(
        "/TST5\\METER\r\n\r\n1-3:0.2.8(50)\r\n0-0:1.0.0({stamp}W)\r\n\
         0-0:96.1.1({equipment})\r\n1-0:1.8.1({watt_hours:09}*Wh)\r\n!"
    );
    let crc = Crc::<u16>::new(&CRC_16_ARC).checksum(text.as_bytes());
    format!("{text}{crc:04X}\r\n")
}

/// Telegrams of one meter, whose register shows their second.
pub(crate) fn telegrams(seconds: impl IntoIterator<Item = u32>) -> String {
    let each = |second| telegram(1, second, second.into());
    seconds.into_iter().map(each).collect()
}

/// Waits until the provider has as many readings of `meter` as `watt_hours`, and compares them.
pub(crate) async fn assert_values(system: &System, meter: &str, watt_hours: &[u64]) {
    system.summary_at(meter, watt_hours.len() as u64).await;
    let list = system.cli("readings list").arg(meter).json().await;
    let readings = list["readings"].as_array().unwrap().iter();
    let values: Vec<_> = readings
        .map(|r| r["value"].as_u64().unwrap() / 1000)
        .collect();
    assert_eq!(values, watt_hours);
}

/// A pseudo-terminal behind a symbolic link. Dropping it unplugs it.
pub(crate) struct Cable {
    meter_side: File,
    link: PathBuf,
}

impl Cable {
    pub(crate) fn plug(link: &Path) -> Self {
        Self {
            meter_side: pseudo_terminal(link).into(),
            link: link.to_owned(),
        }
    }

    /// Returns once the other side has taken all of `bytes`.
    pub(crate) async fn play(&self, bytes: impl Into<Vec<u8>>) {
        let other_side = open_port(&self.link);
        eventually("the port is opened", async || {
            let modes = termios::tcgetattr(&other_side).unwrap().local_modes;
            !modes.contains(LocalModes::ICANON)
        })
        .await;
        let (mut out, bytes) = (self.meter_side.try_clone().unwrap(), bytes.into());
        let write = tokio::task::spawn_blocking(move || out.write_all(&bytes).unwrap());
        write.await.unwrap();
        // The kernel hands the bytes over a little later, so one look at the queue is not enough.
        let mut empty_looks = 0;
        eventually("the port is emptied", async || {
            let is_empty = rustix::io::ioctl_fionread(&other_side).unwrap() == 0;
            empty_looks = if is_empty { empty_looks + 1 } else { 0 };
            empty_looks > 3
        })
        .await;
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.link);
    }
}
