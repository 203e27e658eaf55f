//! Records who lives at a meter, and when.

use anyhow::Result;
use gridseal_api::v1::{
    ChangeTenantRequest, GetMeterRequest, TenantChange, UndoTenantChangeRequest,
};
use jiff::civil::Date;
use serde_json::json;

use crate::output::Output;
use crate::{Connection, arguments};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Record a move-in, which ends the tenancy before it; the same date again corrects the name
    #[command(
        after_help = "Example:\n  gridseal tenant move-in flat-1 \"A. Jones\" --on 2026-01-15"
    )]
    MoveIn {
        meter: String,
        /// A name or a customer number
        #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
        tenant: String,
        /// The first day that the tenant pays for
        #[arg(long, value_parser = arguments::date, value_name = "DATE")]
        on: Date,
    },
    /// Record that a home is vacant until the next move-in
    #[command(after_help = "Example:\n  gridseal tenant move-out flat-1 --on 2026-07-01")]
    MoveOut {
        meter: String,
        /// The first day that the tenant does not pay for
        #[arg(long, value_parser = arguments::date, value_name = "DATE")]
        on: Date,
    },
    /// Take back a move-in or a move-out
    #[command(after_help = "Example:\n  gridseal tenant undo flat-1 --on 2026-07-01")]
    Undo {
        meter: String,
        /// Its date
        #[arg(long, value_parser = arguments::date, value_name = "DATE")]
        on: Date,
    },
    /// List a meter's tenancies, and the vacant stretches after them
    #[command(after_help = "Example:\n  gridseal tenant list flat-1")]
    List { meter: String },
}

/// Each command prints the tenancies as they then stand.
pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    let mut registry = connection.registry().await?;
    let change = |name, tenant, on: Date| ChangeTenantRequest {
        name,
        change: Some(TenantChange {
            date: on.to_string(),
            tenant,
        }),
    };
    let meter = match command {
        Command::MoveIn { meter, tenant, on } => {
            registry
                .change_tenant(change(meter, tenant, on))
                .await?
                .into_inner()
                .meter
        }
        Command::MoveOut { meter, on } => {
            registry
                .change_tenant(change(meter, String::new(), on))
                .await?
                .into_inner()
                .meter
        }
        Command::Undo { meter, on } => {
            let request = UndoTenantChangeRequest {
                name: meter,
                date: on.to_string(),
            };
            registry
                .undo_tenant_change(request)
                .await?
                .into_inner()
                .meter
        }
        Command::List { meter } => {
            registry
                .get_meter(GetMeterRequest { name: meter })
                .await?
                .into_inner()
                .meter
        }
    };
    let changes = meter
        .and_then(|meter| meter.settings)
        .unwrap_or_default()
        .tenant_changes;
    let rows = changes.iter().enumerate().map(|(index, change)| {
        json!({
            "from": change.date,
            "to": changes.get(index + 1).map(|next| &next.date),
            "vacant": change.tenant.is_empty(),
            "tenant": Some(&change.tenant).filter(|tenant| !tenant.is_empty()),
        })
    });
    output.table("tenancies", rows)
}
