//! `gridseal expiring`: the certificates that run out soon.

use std::time::Duration;

use anyhow::Result;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use gridseal_api::time;
use gridseal_api::v1::{ListMetersRequest, Member, Role, Standing};
use serde_json::json;
use tonic::Status;

use crate::output::{self, Output};
use crate::{Connection, pages};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How far to look ahead. All but the root renew by themselves, so whatever else is listed has probably been away
    #[arg(long, default_value = "30d", value_parser = humantime::parse_duration, value_name = "DURATION")]
    within: Duration,
}

pub(crate) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let mut holders = holders(
        connection,
        time::now().saturating_add(options.within.as_secs()),
    )
    .await?;
    let mut list = output.list("certificates");
    while let Some(holder) = holders.try_next().await? {
        list.push(&json!({ "name": holder.name, "role": holder.role().to_string(), "serial": holder.serial, "expires": output::time(holder.expire_time) }))?;
    }
    list.finish()
}

/// The root, the members and then the meters, whose certificates are unrevoked and expire before `limit`.
pub(crate) async fn holders(
    connection: &Connection,
    limit: u64,
) -> Result<BoxStream<'static, Result<Member, Status>>> {
    let root = Member {
        name: "root".into(),
        role: Role::Ca.into(),
        expire_time: connection.root_expires_at().and_then(time::timestamp),
        ..Default::default()
    };
    let mut members = connection.members().await?;
    members.insert(0, root);
    members.retain(|member| {
        member.standing() != Standing::Revoked
            && member
                .expire_time
                .is_some_and(|expiry| time::seconds(&expiry) < limit)
    });
    let request = ListMetersRequest {
        expires_before: time::timestamp(limit),
        ..Default::default()
    };
    let meters =
        pages::meters(connection.registry_channel().await?, request).map_ok(|meter| Member {
            name: meter.settings.unwrap_or_default().name,
            role: Role::Meter.into(),
            serial: meter.serial,
            expire_time: meter.expire_time,
            ..Default::default()
        });
    Ok(stream::iter(members).map(Ok).chain(meters).boxed())
}
