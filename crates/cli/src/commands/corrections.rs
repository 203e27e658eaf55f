//! `readings void`, `erase` and their like: putting a meter's stored readings right.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use gridseal_api::names;
use gridseal_api::v1::correction_service_client::CorrectionServiceClient;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{
    EraseMeterRequest, EraseReadingsRequest, GetCorrectionsRequest, SetLimitRequest,
    UndoVoidRequest, Void, VoidReadingsRequest,
};
use gridseal_process::describe;
use serde_json::{Value, json};
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use crate::Connection;
use crate::arguments::Period;
use crate::output::{self, Output};

/// A meter is often moved because its provider is gone.
const CARRY_PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Take a meter's wrong readings out of all lists and sums; the right ones can then be loaded
    #[command(
        after_help = "Example:\n  gridseal readings void flat-1 --from 2026-01-01 --to 2026-02-01 --reason \"the neighbour's file\" --yes"
    )]
    Void {
        #[command(flatten)]
        meter: Subject,
        #[command(flatten)]
        period: Period,
        /// Why, for the audit log
        #[arg(long, value_name = "TEXT")]
        reason: String,
        /// Confirm that the readings are wrong
        #[arg(long)]
        yes: bool,
    },
    /// List a meter's voids
    #[command(after_help = "Example:\n  gridseal readings voids flat-1")]
    Voids {
        #[command(flatten)]
        meter: Subject,
    },
    /// Undo a void, so that its readings count again
    #[command(after_help = "Example:\n  gridseal readings unvoid flat-1 1769904000123456")]
    Unvoid {
        #[command(flatten)]
        meter: Subject,
        /// The void, as `readings voids` shows it
        id: u64,
    },
    /// Show or set how fast a meter can count; what is faster is left out of sums
    #[command(after_help = "Example:\n  gridseal readings limit foundry 20000")]
    Limit {
        #[command(flatten)]
        meter: Subject,
        /// In kWh, kvarh or cubic metres an hour; 0 for the default
        max_per_hour: Option<u32>,
    },
    /// Delete a meter's readings, alarms and commands for good, or the readings and alarms of a period
    #[command(
        after_help = "Examples:\n  gridseal readings erase flat-1 --yes\n  gridseal readings erase flat-1 --to 2026-01-01 --yes\n\nAttributes and tenants are at the registry; `gridseal meter erase-details` deletes those."
    )]
    Erase {
        #[command(flatten)]
        meter: Subject,
        #[command(flatten)]
        period: Period,
        /// Confirm that the data is to go
        #[arg(long)]
        yes: bool,
    },
}

#[derive(clap::Args)]
pub(crate) struct Subject {
    /// The meter
    name: String,
    /// Only at this provider [default: at the meter's present and former ones]
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
}

impl Subject {
    /// The answers of the providers that know the meter, with their names. Every provider is asked,
    /// since the registry forgets a former one after a while, and one that fails stops no other.
    async fn ask<T>(
        &self,
        connection: &Connection,
        call: impl AsyncFn(Channel, String) -> Result<Response<T>, Status>,
    ) -> Result<Vec<(String, T)>> {
        let (mut answers, mut failures, mut unknown) = (Vec::new(), Vec::new(), None);
        for provider in connection.providers(self.provider.as_deref()).await? {
            let answer = match connection.channel(&provider).await {
                Ok(channel) => call(channel, self.name.clone()).await,
                Err(error) => Err(Status::unavailable(describe(&error))),
            };
            match answer {
                Ok(answer) => answers.push((provider.name, answer.into_inner())),
                Err(status) if status.code() == Code::NotFound => unknown = Some(status),
                Err(status) => failures.push((provider.name, status)),
            }
        }
        if !failures.is_empty() {
            let quoted = |name: &String| names::quote(name);
            let failed: Vec<_> = failures.iter().map(|(name, _)| quoted(name)).collect();
            let done: Vec<_> = answers.iter().map(|(name, _)| quoted(name)).collect();
            let error = anyhow::Error::from(failures.swap_remove(0).1);
            if done.is_empty() {
                return Err(error);
            }
            let (done, failed) = (done.join(", "), failed.join(", "));
            bail!(
                "done at {done}, but not at {failed}; repeat it there with --provider: {}",
                describe(&error)
            );
        }
        match unknown.filter(|_| answers.is_empty()) {
            Some(status) => Err(status.into()),
            None => Ok(answers),
        }
    }
}

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    let client = CorrectionServiceClient::new;
    let get = async |channel, meter| {
        client(channel)
            .get_corrections(GetCorrectionsRequest { meter })
            .await
    };
    match command {
        Command::Void {
            meter,
            period,
            reason,
            yes,
        } => {
            ensure!(
                matches!(period.bounds()?, (Some(_), Some(_))),
                "say which readings are wrong, with --from and --to"
            );
            ensure!(
                yes,
                "this takes the readings out of all sums and bills; pass --yes to go ahead"
            );
            let range = period.range()?;
            // The first provider's id serves at all the others.
            let shared_id = Cell::new(0);
            let void = async |channel, meter| {
                let (reason, id) = (reason.clone(), shared_id.get());
                let request = VoidReadingsRequest {
                    meter,
                    range,
                    reason,
                    id,
                };
                let made = client(channel).void_readings(request).await?;
                shared_id.set(made.get_ref().void.as_ref().map_or(id, |void| void.id));
                Ok(made)
            };
            let answers = meter.ask(connection, void).await?.into_iter();
            let voids: Vec<_> = answers
                .map(|(at, made)| (at, made.void.unwrap_or_default()))
                .collect();
            let line = |(at, void): &(String, Void)| {
                format!(
                    "voided {} readings at {at}, as void {}",
                    void.readings, void.id
                )
            };
            output.either(
                &json!({
                    "voided_readings": voids.iter().map(|(_, void)| void.readings).sum::<u64>(),
                    "voids": voids.iter().map(|(at, void)| row(at, void)).collect::<Vec<_>>(),
                }),
                &voids.iter().map(line).collect::<Vec<_>>().join("\n"),
            )
        }
        Command::Voids { meter } => {
            let answers = meter.ask(connection, get).await?;
            let rows = answers
                .iter()
                .flat_map(|(at, found)| found.voids.iter().map(|void| row(at, void)));
            output.table("voids", rows)
        }
        Command::Unvoid { meter, id } => {
            let undo = async |channel, meter| {
                client(channel)
                    .undo_void(UndoVoidRequest { meter, id })
                    .await
            };
            let answers = meter.ask(connection, undo).await?;
            let restored: u64 = answers.iter().map(|(_, undone)| undone.readings).sum();
            output.either(
                &json!({ "restored_readings": restored }),
                &format!("{restored} readings count again"),
            )
        }
        Command::Limit {
            meter,
            max_per_hour,
        } => {
            if let Some(max_per_hour) = max_per_hour {
                let set = async |channel, meter| {
                    client(channel)
                        .set_limit(SetLimitRequest {
                            meter,
                            max_per_hour,
                        })
                        .await
                };
                meter.ask(connection, set).await?;
            }
            let answers = meter.ask(connection, get).await?.into_iter();
            output.table(
                "limits",
                answers.map(
                    |(at, found)| json!({ "provider": at, "max_per_hour": found.max_per_hour }),
                ),
            )
        }
        Command::Erase { meter, period, yes } => {
            let (range, is_whole) = (period.range()?, period.bounds()? == (None, None));
            let which = if is_whole {
                "all of the meter's data"
            } else {
                "the period's readings and alarms"
            };
            ensure!(yes, "this deletes {which} for good; pass --yes to go ahead");
            let erase = async |channel, meter| {
                Ok(if is_whole {
                    let mut client = ReadingServiceClient::new(channel);
                    let answer = client.erase_meter(EraseMeterRequest { meter }).await?;
                    answer.map(|erased| erased.readings)
                } else {
                    let request = EraseReadingsRequest { meter, range };
                    let answer = client(channel).erase_readings(request).await?;
                    answer.map(|erased| erased.readings)
                })
            };
            let answers = meter.ask(connection, erase).await?;
            let erased: u64 = answers.iter().map(|(_, readings)| readings).sum();
            let providers: Vec<_> = answers.into_iter().map(|(at, _)| at).collect();
            output.either(
                &json!({ "erased_readings": erased, "providers": providers }),
                &format!("erased {erased} readings at {}", providers.join(", ")),
            )
        }
    }
}

/// Gives the provider `to` the limit that `meter` had at the provider `from`, or warns that it could not.
pub(super) async fn carry_limit(connection: &Connection, meter: &str, from: &str, to: &str) {
    let client = async |provider: &str| {
        let channel = connection.provider_of(meter, Some(provider)).await?;
        anyhow::Ok(CorrectionServiceClient::new(channel))
    };
    let request = || GetCorrectionsRequest {
        meter: meter.to_owned(),
    };
    let carry = async {
        let had = match client(from).await?.get_corrections(request()).await {
            Err(status) if status.code() == Code::NotFound => return Ok(()),
            found => found?.into_inner().max_per_hour,
        };
        let mut new = client(to).await?;
        let has = loop {
            match new.get_corrections(request()).await {
                // It has yet to hear of the move.
                Err(status) if status.code() == Code::NotFound => {
                    tokio::time::sleep(CARRY_PATIENCE / 50).await
                }
                found => break found?.into_inner().max_per_hour,
            }
        };
        if has != had {
            new.set_limit(SetLimitRequest {
                meter: meter.to_owned(),
                max_per_hour: had,
            })
            .await?;
        }
        anyhow::Ok(())
    };
    let cause = match tokio::time::timeout(CARRY_PATIENCE, carry).await {
        Ok(Ok(())) => return,
        Ok(Err(error)) => describe(&error),
        Err(_) => "no answer in time".to_owned(),
    };
    eprintln!(
        "warning: if the meter had a limit of its own, set it again with `gridseal readings limit`; it could not be carried over: {cause}"
    );
}

fn row(provider: &str, void: &Void) -> Value {
    let range = void.range.unwrap_or_default();
    json!({
        "id": void.id,
        "provider": provider,
        "from": output::time(range.start),
        "to": output::time(range.end),
        "readings": void.readings,
        "made": output::time(void.create_time),
        "by": void.actor,
        "undone": output::time(void.undo_time),
        "reason": void.reason,
    })
}
