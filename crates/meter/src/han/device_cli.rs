//! `gridseal-meter device`: an appliance or display on the command line.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gridseal_api::names;
use gridseal_formats::{Event, ReadOptions, Reader};
use gridseal_protocol::reading::{Quantity, Reading};
use jiff::Timestamp;
use serde_json::json;

use super::{DEFAULT_ADDRESS, Device};

const READINGS_AT_ONCE: usize = 1024;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a device, and print its ID and install code
    #[command(after_help = "Example:\n  gridseal-meter device new --dir pump")]
    New {
        /// Where the device keeps its secret
        #[arg(long, value_name = "DIR")]
        dir: PathBuf,
        /// Make the device that is there forget its pairing, and give it a new code
        #[arg(long)]
        reset: bool,
    },
    /// Send the device's own readings to its meter
    #[command(after_help = "Example:\n  gridseal-meter device send --dir pump --total-wh 1250")]
    Send {
        #[command(flatten)]
        link: Link,
        /// The energy that it has used so far, as a register read now
        #[arg(long, value_name = "WH", value_parser = clap::value_parser!(u64).range(..=Reading::MAX_VALUE / 1000))]
        total_wh: Option<u64>,
        /// A file of readings, in any known format
        #[arg(long, value_name = "FILE", required_unless_present = "total_wh")]
        input: Option<PathBuf>,
        #[command(flatten)]
        read: Box<ReadOptions>,
    },
    /// Show the home's current consumption, as a display would
    #[command(after_help = "Example:\n  gridseal-meter device consumption --dir display")]
    Consumption {
        #[command(flatten)]
        link: Link,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Show the meter's time
    #[command(after_help = "Example:\n  gridseal-meter device time --dir pump")]
    Time {
        #[command(flatten)]
        link: Link,
    },
}

#[derive(clap::Args)]
pub(crate) struct Link {
    /// Where the device keeps its secret
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    /// Where the meter listens: IP:PORT, or a port on loopback
    #[arg(long, default_value = DEFAULT_ADDRESS, value_parser = super::address, value_name = "ADDRESS")]
    meter: SocketAddr,
    /// Give up when a record is not acknowledged in this many seconds
    #[arg(long, default_value_t = 90, value_name = "SECS")]
    timeout: u32,
}

impl Link {
    async fn open(&self) -> Result<Device> {
        let patience = Duration::from_secs(self.timeout.into());
        Device::open(&self.dir, self.meter, patience).await
    }
}

impl Command {
    pub(crate) async fn execute(self) -> Result<()> {
        let text = match self {
            Self::New { dir, reset } => {
                let (id, code) = Device::create(&dir, reset)?;
                let groups: Vec<_> = code.as_bytes().chunks(2).map(hex::encode).collect();
                format!("{id} {}", groups.join("-"))
            }
            Self::Send {
                link,
                total_wh,
                input,
                read,
            } => {
                let (mut device, mut count) = (link.open().await?, 0);
                if let Some(path) = input {
                    let sent = send_file(&mut device, &path, &read).await;
                    count += sent.with_context(|| path.display().to_string())?;
                }
                if let Some(total) = total_wh {
                    let now = device.time().await?.try_into()?;
                    let register = Reading::register(Quantity::Import, now, total * 1000);
                    device.send(&[register]).await?;
                    count += 1;
                }
                format!("readings acknowledged: {count}")
            }
            Self::Consumption { link, json } => {
                show(&link.open().await?.consumption().await?, json)?
            }
            Self::Time { link } => utc(link.open().await?.time().await?)?,
        };
        Ok(writeln!(std::io::stdout(), "{text}")?)
    }
}

async fn send_file(device: &mut Device, path: &Path, options: &ReadOptions) -> Result<usize> {
    // A file that is ambiguous further down must be refused before any of it is sent.
    if path.is_file() {
        gridseal_formats::check(File::open(path)?, options)?;
    }
    let (mut readings, mut count) = (Vec::new(), 0);
    for event in Reader::new(File::open(path)?, options)?.one_meter() {
        match event? {
            Event::Reading { reading, .. } => {
                ensure!(
                    reading.channel.device == 0,
                    "it holds a sub-meter's readings, and a device can send only its own"
                );
                readings.push(reading);
                count += 1;
            }
            Event::Problem(problem) => eprintln!("{problem}"),
            Event::Notice(notice) => eprintln!("{notice}"),
            Event::Obstacle(obstacle) => eprintln!("{obstacle}"),
            Event::Provisional(_) | Event::Equipment(_) => {}
        }
        if readings.len() == READINGS_AT_ONCE {
            device.send(&std::mem::take(&mut readings)).await?;
        }
    }
    device.send(&readings).await?;
    Ok(count)
}

fn show(intervals: &[Reading], as_json: bool) -> Result<String> {
    ensure!(
        !intervals.is_empty(),
        "the meter tells no consumption; it has measured none yet, or this device was paired without --display"
    );
    let (mut lines, mut object) = (Vec::new(), json!({}));
    for interval in intervals {
        let (seconds, way) = (
            u64::from(interval.seconds),
            names::of_variant(interval.channel.quantity),
        );
        // A milliwatt-hour is 3.6 joules.
        let watts = (interval.value * 36 + seconds * 5) / (seconds * 10);
        let end = utc(u64::from(interval.time) + seconds)?;
        lines.push(format!("{way}  {watts} W in the {seconds} s up to {end}"));
        object[way] = json!({ "watts": watts, "seconds": seconds, "end_utc": end });
    }
    Ok(if as_json {
        object.to_string()
    } else {
        lines.join("\n")
    })
}

fn utc(unix: u64) -> Result<String> {
    Ok(Timestamp::from_second(unix.try_into()?)?.to_string())
}
