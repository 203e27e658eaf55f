//! Enrolling a device that has no TLS, over a serial cable. Its private key stays on the device.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use gridseal_api::hash_secret;
use gridseal_api::v1::{EnrollRequest, JoinToken, KeyRequests};
use gridseal_client::TokenOptions;
use gridseal_device::cable::{Answer, MAX_PART, Question, Refusal};
use gridseal_serial::Event;
use prost::Message;
use tokio::sync::mpsc;

use crate::enrolment::check_role;

const REPEAT_AFTER: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub(crate) struct Command {
    /// The serial port that the device's cable is plugged into
    #[arg(long, value_name = "PATH")]
    port: PathBuf,
    /// The speed of that port
    #[arg(long, default_value_t = 115_200, value_name = "BAUD", value_parser = clap::value_parser!(u32).range(1..))]
    baud: u32,
    /// For how long to wait for each answer of the device
    #[arg(long, default_value_t = 30, value_name = "SECS")]
    timeout: u32,
    #[command(flatten)]
    token: TokenOptions,
}

impl Command {
    /// Cut off at any point, it can be run again.
    pub(crate) async fn run(self) -> Result<()> {
        let token = self.token.require()?;
        check_role(&token)?;
        let ((outgoing, to_send), (report, events)) = (mpsc::channel(1), mpsc::channel(64));
        let carrying = gridseal_serial::carry(&self.port, self.baud, to_send, |event| {
            let _ = report.try_send(event);
        });
        let cable = Cable {
            options: &self,
            outgoing,
            events,
            id: rand::random(),
        };
        let name = tokio::select! {
            () = carrying => bail!("the serial port has closed"),
            name = provision(cable, &token) => name?,
        };
        eprintln!("provisioned as {:?}", String::from_utf8_lossy(&name));
        Ok(())
    }
}

/// Gives the meter's name, once the device itself says that it has been provisioned.
async fn provision(mut cable: Cable<'_>, token: &JoinToken) -> Result<Vec<u8>> {
    let token_hash = hash_secret(&token.secret);
    let request = match cable.ask(Question::Key(&token_hash)).await? {
        Answer::Provisioned(name) => return Ok(name),
        Answer::Request(request) => request,
        other => return Err(explain(&other)),
    };
    let request = EnrollRequest {
        keys: Some(KeyRequests {
            implicit: vec![request],
            ..Default::default()
        }),
        can_seal: true,
        ..Default::default()
    };
    let response = gridseal_client::enroll_with(token, request).await?;
    let enrolment = zeroize::Zeroizing::new(response.encode_to_vec());
    let total = u16::try_from(enrolment.len()).context("the registry's answer is too long")?;
    for (offset, bytes) in (0..total).step_by(MAX_PART).zip(enrolment.chunks(MAX_PART)) {
        let part = Question::Part {
            offset,
            total,
            bytes,
        };
        match cable.ask(part).await? {
            // The second comes when the answer to the last part was lost.
            Answer::Taken | Answer::Refused(Refusal::AlreadyProvisioned) => {}
            other => return Err(explain(&other)),
        }
    }
    match cable.ask(Question::Key(&token_hash)).await? {
        Answer::Provisioned(name) => Ok(name),
        other => Err(explain(&other)),
    }
}

fn explain(answer: &Answer) -> anyhow::Error {
    anyhow!(match answer {
        Answer::Refused(Refusal::AlreadyProvisioned) =>
            "the device has been provisioned with another token; erase its flash first, which loses the readings that it holds",
        Answer::Refused(Refusal::Unusable) =>
            "the device cannot use the registry's answer; give it newer firmware, and run the same command again",
        Answer::Refused(Refusal::Flash) => "the device cannot write to its flash; check the board",
        _ => "the device was reset on the way; run the same command again",
    })
}

struct Cable<'a> {
    options: &'a Command,
    outgoing: mpsc::Sender<Vec<u8>>,
    events: mpsc::Receiver<Event>,
    /// Of the latest question, so that no answer to an earlier one, or to an earlier run, passes for its own.
    id: u32,
}

impl Cable<'_> {
    async fn ask(&mut self, question: Question<'_>) -> Result<Answer> {
        self.id = self.id.wrapping_add(1);
        let (frame, port) = (question.encode(self.id), self.options.port.display());
        let mut repeats = tokio::time::interval(REPEAT_AFTER);
        let answered = async {
            loop {
                let event = tokio::select! {
                    _ = repeats.tick() => {
                        let _ = self.outgoing.try_send(frame.clone());
                        continue;
                    }
                    event = self.events.recv() => event,
                };
                match event.context("the serial port has closed")? {
                    Event::Opened => repeats.reset_immediately(),
                    Event::Frame(heard) => match Answer::decode(&heard) {
                        Some((id, answer)) if id == self.id => return Ok(answer),
                        _ => {}
                    },
                    Event::Down(error) => bail!(
                        "cannot use the serial port {port}: {error}; check that the cable is plugged in and that this user may open it"
                    ),
                }
            }
        };
        let patience = Duration::from_secs(self.options.timeout.into());
        tokio::time::timeout(patience, answered).await.map_err(|_| {
            anyhow!("no device answers on {port}; check its power and --baud, and run the same command again")
        })?
    }
}
