//! `gridseal service move` and `move-meters`: taking a station out of the way of others' data.

use anyhow::{Context, Result, ensure};
use gridseal_api::names;
use gridseal_api::v1::{Member, MoveGatewayRequest, MoveMetersRequest};
use serde_json::json;

use crate::Connection;
use crate::output::Output;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("destination").required(true).multiple(true))]
pub(crate) struct GatewayOptions {
    /// The gateway
    name: String,
    /// Its new upstream: an aggregator, or a NAN gateway
    #[arg(long, group = "destination", value_name = "NAME")]
    upstream: Option<String>,
    /// A second upstream, which gets its data while the first is away
    #[arg(long, group = "destination", value_name = "NAME")]
    standby: Option<String>,
    /// Leave it with no standby
    #[arg(long, group = "destination", conflicts_with = "standby")]
    no_standby: bool,
}

#[derive(clap::Args)]
pub(crate) struct MetersOptions {
    /// The station that is to have no meters
    name: String,
    /// The gateway or aggregator that takes its place
    #[arg(long, visible_alias = "gateway", value_name = "NAME")]
    station: String,
}

pub(super) async fn gateway(options: GatewayOptions, connection: &Connection) -> Result<Member> {
    let request = MoveGatewayRequest {
        name: options.name,
        upstream: options.upstream.unwrap_or_default(),
        standby: options.standby.or(options.no_standby.then(String::new)),
    };
    let moved = connection.registry().await?.move_gateway(request).await?;
    Ok(moved.into_inner().member.unwrap_or_default())
}

pub(super) async fn meters(
    options: MetersOptions,
    connection: &Connection,
    output: Output,
) -> Result<()> {
    let mut registry = connection.registry().await?;
    let mut request = MoveMetersRequest {
        former_station: options.name,
        station: options.station,
        page_token: String::new(),
    };
    let (mut moved, mut standbys_changed, mut errors) = (0, 0, Vec::new());
    loop {
        let page = match registry.move_meters(request.clone()).await {
            answer if request.page_token.is_empty() => answer?,
            answer => answer.context("it was cut short; it is safe to run it again")?,
        };
        let page = page.into_inner();
        moved += page.moved;
        standbys_changed += page.standbys_changed;
        for (meter, error) in page.errors {
            eprintln!("{}: {error}", names::quote(&meter));
            errors.push(json!({ "meter": meter, "error": error }));
        }
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            break;
        }
    }
    let refused = errors.len();
    output.either(
        &json!({ "moved": moved, "standbys_changed": standbys_changed, "errors": errors }),
        &format!("{moved} moved, {standbys_changed} with their standby changed, {refused} refused"),
    )?;
    ensure!(
        refused == 0,
        "some meters stay at {}; mend the causes above and run it again",
        request.former_station
    );
    Ok(())
}
