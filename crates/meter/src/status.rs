//! `gridseal-meter status`. A running agent holds the store, so it answers for itself on a socket.

use std::fmt::Write as _;
use std::io::Write as _;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gridseal_engine::Record;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;

use crate::cli::Home;
use crate::clock::Clock;
use crate::outbox::Outbox;
use crate::{agent, consumption, enrolment, input, storage};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: u64 = 64 << 10;

/// What only a running agent knows. Its parts keep it up to date.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Condition {
    /// Why the input gives nothing, if it does not.
    pub(crate) input_trouble: Option<String>,
    /// Why the station takes nothing, if it does not.
    pub(crate) delivery_trouble: Option<String>,
    /// The station takes sealed items, and no receipt confirms them.
    #[serde(default)]
    pub(crate) receipts_overdue: bool,
    /// All of the input is on disk, though some may still wait for the time.
    #[serde(skip)]
    pub(crate) is_input_stored: bool,
}

#[derive(Serialize, Deserialize)]
struct Status {
    name: String,
    running: bool,
    station: String,
    standby: Option<String>,
    /// An agent of an earlier release does not say.
    #[serde(default)]
    standby_in_use: bool,
    certificate_expires: Option<String>,
    last_reading: Option<String>,
    waiting_payloads: u64,
    /// Those of the present series that no receipt has confirmed yet; nothing unless it seals.
    unconfirmed_items: Option<u32>,
    /// Those that wait for the station to confirm the clock.
    held_telegrams: u64,
    clock_confirmed: bool,
    #[serde(flatten)]
    condition: Condition,
}

#[derive(clap::Args)]
pub(crate) struct Command {
    #[command(flatten)]
    home: Home,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Command {
    pub(crate) async fn run(self) -> Result<()> {
        let dir = &self.home.dir;
        enrolment::load(dir)?;
        let status = match UnixStream::connect(socket(dir)?).await {
            Ok(agent) => ask(agent, dir)
                .await
                .context("the running agent does not answer")?,
            Err(_) => {
                // Opening a store makes files, which its owner must be able to replace.
                let is_owner = rustix::process::geteuid().as_raw() == dir.metadata()?.uid();
                ensure!(
                    is_owner,
                    "the agent is not running; for the rest, run this as the owner of {}",
                    dir.display()
                );
                Status::of(&agent::open_outbox(dir, 0)?)?
            }
        };
        let text = if self.json {
            serde_json::to_string(&status)?
        } else {
            status.text()
        };
        Ok(writeln!(std::io::stdout(), "{}", text.trim_end())?)
    }
}

/// An abstract name, which leaves no file behind and costs no write.
fn socket(dir: &Path) -> Result<String> {
    let dir = dir.metadata()?;
    Ok(format!("\0gridseal-meter/{}/{}", dir.dev(), dir.ino()))
}

/// Whether an agent runs in `dir`.
pub(crate) async fn is_served(dir: &Path) -> bool {
    match socket(dir) {
        Ok(name) => UnixStream::connect(name).await.is_ok(),
        Err(_) => false,
    }
}

/// An abstract socket has no permissions, so each end looks at who the other is.
fn is_trusted(peer: &UnixStream, dir: &Path) -> Result<bool> {
    Ok([0, dir.metadata()?.uid()].contains(&peer.peer_cred()?.uid()))
}

async fn ask(agent: UnixStream, dir: &Path) -> Result<Status> {
    ensure!(
        is_trusted(&agent, dir)?,
        "another user's program has its socket"
    );
    let mut json = Vec::new();
    tokio::time::timeout(TIMEOUT, agent.take(MAX_ANSWER_BYTES).read_to_end(&mut json)).await??;
    Ok(serde_json::from_slice(&json)?)
}

/// Answers each connection with the status.
pub(crate) async fn serve(outbox: Outbox, clock: Clock, condition: watch::Receiver<Condition>) {
    let dir = outbox.store.dir();
    let listener = match socket(dir).and_then(|name| Ok(UnixListener::bind(name)?)) {
        Ok(listener) => listener,
        Err(error) => return tracing::warn!(%error, "`status` will not reach this agent"),
    };
    let answer = async || -> Result<()> {
        let (mut asker, _) = listener.accept().await?;
        if is_trusted(&asker, dir)? {
            let condition = condition.borrow().clone();
            let status = Status {
                running: true,
                clock_confirmed: clock.is_confirmed(),
                condition,
                ..Status::of(&outbox)?
            };
            tokio::time::timeout(TIMEOUT, asker.write_all(&serde_json::to_vec(&status)?)).await??;
        }
        Ok(())
    };
    loop {
        if let Err(error) = answer().await {
            tracing::debug!(%error, "cannot tell the status");
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

impl Status {
    /// As far as the files tell it.
    fn of(outbox: &Outbox) -> Result<Self> {
        let enrolment = enrolment::load(outbox.store.dir())?;
        let shown = |time: u64| {
            Some(
                Timestamp::from_second(time.cast_signed())
                    .ok()
                    .filter(|_| time > 0)?
                    .to_string(),
            )
        };
        let (standby, backlog) = (enrolment.standby_address(), outbox.backlog()?);
        let (standby_file, _) = storage::file_of(outbox.store.dir(), Record::Standby);
        Ok(Self {
            name: enrolment::name(&enrolment)?,
            running: false,
            certificate_expires: shown(enrolment.credential()?.certificate().expires()),
            station: enrolment.station_address().to_owned(),
            standby: standby.map(str::to_owned),
            standby_in_use: standby.is_some() && standby_file.exists(),
            last_reading: shown(outbox.store.peek(consumption::last_time)?.into()),
            waiting_payloads: backlog.payloads,
            unconfirmed_items: backlog.unconfirmed.or(enrolment.seals().then_some(0)),
            held_telegrams: outbox.store.peek(input::held::count)?,
            clock_confirmed: false,
            condition: Condition::default(),
        })
    }

    fn text(&self) -> String {
        let agent = match (self.running, self.clock_confirmed) {
            (false, _) => "not running",
            (true, false) => "running, but the station has not confirmed its clock",
            (true, true) => "running",
        };
        let held = (self.held_telegrams > 0).then(|| {
            format!(
                "{} telegrams, until the clock is confirmed",
                self.held_telegrams
            )
        });
        let standby = self
            .standby
            .as_ref()
            .map(|address| match self.standby_in_use {
                true => format!("{address}, in use"),
                false => format!("{address}, not in use"),
            });
        let sealed = match (self.unconfirmed_items, self.condition.receipts_overdue) {
            (None, _) => "no".into(),
            (Some(1), false) => "yes; 1 item awaits a receipt".into(),
            (Some(1), true) => "yes; the receipt for 1 item is overdue".into(),
            (Some(count), false) => format!("yes; {count} items await a receipt"),
            (Some(count), true) => format!("yes; the receipt for {count} items is overdue"),
        };
        let lines = [
            ("Meter", Some(self.name.escape_debug().to_string())),
            ("Agent", Some(agent.into())),
            ("Station", Some(self.station.clone())),
            ("Standby", standby),
            (
                "Certificate",
                self.certificate_expires
                    .as_ref()
                    .map(|time| format!("until {time}")),
            ),
            (
                "Last reading",
                self.last_reading.clone().or(Some("none".into())),
            ),
            (
                "Payloads",
                Some(format!("{} in the outbox", self.waiting_payloads)),
            ),
            ("Sealed", Some(sealed)),
            ("Held", held),
            ("Input", self.condition.input_trouble.clone()),
            ("Delivery", self.condition.delivery_trouble.clone()),
        ];
        let mut text = String::new();
        for (label, value) in lines {
            if let Some(value) = value {
                let _ = writeln!(text, "{label:14}{value}");
            }
        }
        text
    }
}
