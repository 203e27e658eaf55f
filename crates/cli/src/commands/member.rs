//! Services and people: the holders of X.509 certificates.

use anyhow::{Context, Result, bail};
use gridseal_api::names;
use gridseal_api::v1::{
    AddMemberRequest, Member, ReplaceMemberRequest, RevokeMemberRequest, Role,
    SetMemberAddressRequest,
};
use serde_json::{Value, json};

use super::service_move;
use crate::Connection;
use crate::arguments::TokenLifetime;
use crate::output::{self, Output};

#[derive(clap::Subcommand)]
pub(crate) enum ServiceCommand {
    /// Add a service, and print its join token
    #[command(
        after_help = "Example:\n  gridseal service add gateway north --address north.example:7402"
    )]
    Add {
        #[arg(value_parser = ["gateway", "aggregator", "provider"])]
        role: String,
        name: String,
        /// Where others reach it
        #[arg(long, value_name = "HOST:PORT")]
        address: String,
        /// For a gateway: an aggregator, or a NAN gateway to make it a BAN gateway [default: the only aggregator]
        #[arg(long, value_name = "NAME")]
        upstream: Option<String>,
        /// For a gateway: a second upstream, which gets its data while the first is away
        #[arg(long, value_name = "NAME")]
        standby: Option<String>,
        #[command(flatten)]
        token: TokenLifetime,
    },
    /// Change where a service is reached
    #[command(after_help = "Example:\n  gridseal service set-address north north.example:7502")]
    SetAddress {
        name: String,
        #[arg(value_name = "HOST:PORT")]
        address: String,
    },
    /// Change a gateway's upstream or standby. Its backlog and its meters' routes follow
    #[command(
        after_help = "Example:\n  gridseal service move north --upstream west --standby east"
    )]
    Move(service_move::GatewayOptions),
    /// Give all of a station's meters to another, also those for which it is the standby
    #[command(after_help = "Example:\n  gridseal service move-meters north --station south")]
    MoveMeters(service_move::MetersOptions),
    #[command(flatten)]
    Shared(Shared),
}

#[derive(clap::Subcommand)]
pub(crate) enum OperatorCommand {
    /// Add a person, and print the token for `gridseal login`
    #[command(
        after_help = "Examples:\n  gridseal operator add billing --role read-only\n  gridseal operator add ann --role operator --provider acme"
    )]
    Add {
        name: String,
        /// admin: everything; operator: meters and commands; read-only: queries; grid: feeder totals only
        #[arg(long, value_parser = ["admin", "operator", "read-only", "grid"])]
        role: String,
        /// Confine them to this provider's customers [default: your own reach]
        #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new(), value_name = "NAME")]
        provider: Option<String>,
        #[command(flatten)]
        token: TokenLifetime,
    },
    #[command(flatten)]
    Shared(Shared),
}

#[derive(clap::Subcommand)]
pub(crate) enum Shared {
    /// List them by name
    #[command(after_help = "Examples:\n  gridseal service list\n  gridseal operator list")]
    List,
    /// Revoke its certificates, and print a new join token for the same name
    #[command(
        after_help = "Examples:\n  gridseal service replace north\n  gridseal operator replace billing"
    )]
    Replace {
        name: String,
        #[command(flatten)]
        token: TokenLifetime,
    },
    /// Shut it out
    #[command(
        after_help = "Examples:\n  gridseal service revoke north\n  gridseal operator revoke billing"
    )]
    Revoke { name: String },
}

pub(crate) async fn run_service(
    command: ServiceCommand,
    connection: &Connection,
    output: Output,
) -> Result<()> {
    match command {
        ServiceCommand::Add {
            role,
            name,
            address,
            upstream,
            standby,
            token,
        } => {
            let request = AddMemberRequest {
                name,
                address,
                upstream: upstream.unwrap_or_default(),
                standby: standby.unwrap_or_default(),
                token_lifetime: token.token_lifetime,
                ..Default::default()
            };
            add(request, &role, connection, output).await
        }
        ServiceCommand::SetAddress { name, address } => {
            let changed = connection
                .registry()
                .await?
                .set_member_address(SetMemberAddressRequest { name, address })
                .await?;
            output.record(&row(&changed.into_inner().member.unwrap_or_default()))
        }
        ServiceCommand::Move(options) => {
            output.record(&row(&service_move::gateway(options, connection).await?))
        }
        ServiceCommand::MoveMeters(options) => {
            service_move::meters(options, connection, output).await
        }
        ServiceCommand::Shared(command) => run_shared(command, false, connection, output).await,
    }
}

pub(crate) async fn run_operator(
    command: OperatorCommand,
    connection: &Connection,
    output: Output,
) -> Result<()> {
    match command {
        OperatorCommand::Add {
            name,
            role,
            provider,
            token,
        } => {
            add(
                AddMemberRequest {
                    name,
                    provider: provider.unwrap_or_default(),
                    token_lifetime: token.token_lifetime,
                    ..Default::default()
                },
                &role,
                connection,
                output,
            )
            .await
        }
        OperatorCommand::Shared(command) => run_shared(command, true, connection, output).await,
    }
}

async fn add(
    mut request: AddMemberRequest,
    role: &str,
    connection: &Connection,
    output: Output,
) -> Result<()> {
    request.set_role(Role::from_name(role).unwrap_or_default());
    let (name, is_scoped) = (request.name.clone(), !request.provider.is_empty());
    let mut registry = connection.registry().await?;
    let added = registry.add_member(request).await?.into_inner();
    // A registry that knows no scopes has just made a token for every provider.
    if is_scoped && added.provider.is_empty() {
        registry.revoke_member(RevokeMemberRequest { name }).await?;
        bail!(
            "the registry cannot scope a login to a provider; upgrade it, and choose another name"
        );
    }
    output.token(&added.token)
}

async fn run_shared(
    command: Shared,
    people: bool,
    connection: &Connection,
    output: Output,
) -> Result<()> {
    let mut members = connection.members().await?;
    members.retain(|member| member.role().is_person() == people);
    let (kind, plural) = if people {
        ("operator", "operators")
    } else {
        ("service", "services")
    };
    // Services and people share their names, and a slip here must not shut out a gateway.
    let known = |name: String| {
        let found = members
            .iter()
            .find(|member| member.name == name)
            .map(|_| name.clone());
        found.with_context(|| {
            format!(
                "there is no {kind} {}; `gridseal {kind} list` shows the names",
                names::quote(&name)
            )
        })
    };
    match command {
        Shared::List => output.table(plural, members.iter().map(row)),
        Shared::Replace { name, token } => {
            let request = ReplaceMemberRequest {
                name: known(name)?,
                token_lifetime: token.token_lifetime,
            };
            output.token(
                &connection
                    .registry()
                    .await?
                    .replace_member(request)
                    .await?
                    .into_inner()
                    .token,
            )
        }
        Shared::Revoke { name } => {
            connection
                .registry()
                .await?
                .revoke_member(RevokeMemberRequest {
                    name: known(name.clone())?,
                })
                .await?;
            output.either(&json!({ "revoked": name }), &format!("revoked {name}"))
        }
    }
}

fn row(member: &Member) -> Value {
    let mut row = json!({
        "name": member.name,
        "role": member.role().to_string(),
        "standing": names::of_variant(member.standing()),
        "serial": member.serial,
        "expires": output::time(member.expire_time),
    });
    if member.role().is_person() {
        row["provider"] = member.provider.as_str().into();
    } else {
        row["address"] = member.address.as_str().into();
        row["upstream"] = member.upstream.as_str().into();
        row["standby"] = member.standby.as_str().into();
    }
    row
}
