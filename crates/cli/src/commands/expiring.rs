use std::time::Duration;

use anyhow::Result;
use futures_util::TryStreamExt;
use gridseal_api::time;
use gridseal_api::v1::{ListMetersRequest, Role, Standing};
use serde_json::json;

use crate::output::{self, Output};
use crate::{Connection, pages};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How far to look ahead. Renewal is automatic, so whatever is listed has probably been away
    #[arg(long, default_value = "30d", value_parser = humantime::parse_duration, value_name = "DURATION")]
    within: Duration,
}

pub(crate) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let limit = time::now().saturating_add(options.within.as_secs());
    let row = |name: &str, role: Role, serial: &str, expiry| json!({ "name": name, "role": role.to_string(), "serial": serial, "expires": output::time(expiry) });
    let mut list = output.list("certificates");
    for member in connection.members().await? {
        if member.standing() != Standing::Revoked
            && member
                .expire_time
                .is_some_and(|expiry| time::seconds(&expiry) < limit)
        {
            list.push(&row(
                &member.name,
                member.role(),
                &member.serial,
                member.expire_time,
            ))?;
        }
    }
    let request = ListMetersRequest {
        expires_before: time::timestamp(limit),
        ..Default::default()
    };
    let mut meters = pages::meters(connection.registry_channel().await?, request);
    while let Some(meter) = meters.try_next().await? {
        list.push(&row(
            &meter.settings.unwrap_or_default().name,
            Role::Meter,
            &meter.serial,
            meter.expire_time,
        ))?;
    }
    list.finish()
}
