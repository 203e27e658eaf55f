//! The provider's own rate on PostgreSQL, with one replica and with all, beside that of COPY.

use std::time::Instant;

use anyhow::Result;
use gridseal_api::v1::Role;
use serde_json::{Value, json};

use super::phase::{Phase, median, told};
use super::site::{Postgres, until_passed_on};
use super::steady::Steady;
use super::worker::steady_reading;
use crate::commands::bench::rounded;
use crate::output::Output;

/// Each rate is the median of so many passes, unless the steady state has fewer rounds.
const PASSES: u32 = 3;

#[derive(serde::Serialize)]
pub(super) struct Report {
    summary: Value,
    passes: Vec<Value>,
}

impl Report {
    pub(super) fn print(self, output: Output) -> Result<()> {
        output.record(&self.summary)?;
        eprintln!();
        output.table("passes", self.passes)?;
        eprintln!();
        Ok(())
    }
}

/// `chain_rate` is that of the rounds, in which the meters and the stations work too.
pub(super) async fn measure(
    steady: &mut Steady<'_>,
    postgres: &Postgres<'_>,
    rounds: u32,
    chain_rate: f64,
) -> Result<Report> {
    let (database, meters) = (postgres.database, f64::from(steady.meters));
    let (replicas, passes) = (database.replicas(), rounds.min(PASSES));
    let row = |writer: &str, seconds: f64, shares: Option<Vec<u64>>| {
        told(json!({
            "writer": writer,
            "seconds": rounded(seconds),
            "per_second": (meters / seconds) as u64,
            "readings_by_replica": shares,
        }))
    };
    let (mut rows, mut of_one, mut of_all) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..passes {
        if replicas > 1 {
            let (seconds, shares) = provider_alone(steady, postgres, 1).await?;
            rows.push(row("one replica", seconds, Some(shares)));
            of_one.push(seconds);
        }
        let (seconds, shares) = provider_alone(steady, postgres, replicas).await?;
        rows.push(row("provider", seconds, Some(shares)));
        of_all.push(seconds);
    }
    let newest = steady_reading(0, steady.sent - 1).time;
    let of_copy = database.time_copy(steady.site.dir, newest, passes).await?;
    rows.extend(of_copy.iter().map(|seconds| row("COPY", *seconds, None)));

    let (provider, copy) = (meters / median(&of_all), meters / median(&of_copy));
    let one = (replicas > 1).then(|| meters / median(&of_one));
    let summary = told(json!({
        "round_trip_ms": rounded(database.round_trip_seconds().await? * 1e3),
        "aggregators": steady.site.gateways.len(),
        "replicas": replicas,
        "copy_per_second": copy as u64,
        "chain_over_copy": rounded(chain_rate / copy),
        "provider_per_second": provider as u64,
        "provider_over_copy": rounded(provider / copy),
        "one_replica_per_second": one.map(|one| one as u64),
        "over_one_replica": one.map(|one| rounded(provider / one)),
    }));
    Ok(Report {
        summary,
        passes: rows,
    })
}

/// Lets an interval's reports gather at the aggregators. Gives the seconds from their release until
/// `replicas` have stored them all, and how many each stored.
async fn provider_alone(
    steady: &mut Steady<'_>,
    Postgres { balancer, .. }: &Postgres<'_>,
    replicas: u32,
) -> Result<(f64, Vec<u64>)> {
    let site = steady.site;
    site.relink(balancer, replicas).await?;
    let before = site.added().await?;
    let phase = Phase::begin("held reports", steady.meters.into())?;
    balancer.hold(true);
    steady.send_reports(&phase).await?;
    until_passed_on(&site.connection, Role::Gateway).await?;
    balancer.hold(false);
    let released = Instant::now();
    until_passed_on(&site.connection, Role::Aggregator).await?;
    let seconds = released.elapsed().as_secs_f64();
    phase.progress.finish_and_clear();
    steady.check_count().await?;
    let after = site.added().await?.into_iter().zip(before);
    Ok((
        seconds,
        after.map(|(after, before)| after - before).collect(),
    ))
}
