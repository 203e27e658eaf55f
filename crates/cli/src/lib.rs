//! The `gridseal` command: it runs the services, and is the operator's way to them.

// The standard macro panics once the reader has gone, as `head` does.
#[macro_use(eprintln)]
extern crate anstream;

mod arguments;
mod bridge;
pub mod cluster;
mod commands;
mod connection;
mod console;
mod context;
mod credentials;
mod customers;
mod output;
mod pages;
mod sheet;
mod usage;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use gridseal_process::settings;

use crate::commands::{
    alarms, audit, backup, bench, command, demo, dev, expiring, login, member, meter, probe, queue,
    readings, secrets, serve, status,
};
pub use crate::connection::Connection;
use crate::output::Output;

/// A secure smart-metering back end
#[derive(clap::Parser)]
#[command(
    name = "gridseal",
    version,
    after_help = "Start with `gridseal demo`, or `gridseal dev --dir dev` for a system to try things on."
)]
struct Cli {
    /// The file that says where the system is and who you are; `login` and `dev` write one
    #[arg(
        long,
        env = "GRIDSEAL_CONTEXT",
        global = true,
        value_name = "FILE",
        help_heading = "Global options"
    )]
    context: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run the whole system with a small fleet, and check what arrives
    #[command(after_help = "Example:\n  gridseal demo")]
    Demo,
    /// Run all five services on this machine until interrupted
    #[command(after_help = "Example:\n  gridseal dev --dir dev")]
    Dev(dev::Options),
    /// Run one service
    Serve(Box<serve::Options>),
    /// Trade an operator's join token for credentials and a context file
    #[command(
        after_help = "Example:\n  gridseal login --dir ~/.gridseal --token-file registry/admin.token"
    )]
    Login(login::Options),
    /// Write random join secrets, passphrases or webhook keys, one to a file
    #[command(after_help = "Example:\n  gridseal secrets registry.secret gateway.secret")]
    Secrets(secrets::Options),
    /// Succeed if services say on their monitoring ports that they are ready
    #[command(after_help = "Example:\n  gridseal probe gateway:9400 --wait 1m")]
    Probe(probe::Options),
    /// Measure the system
    #[command(subcommand)]
    Bench(bench::Command),
    /// Show every service's health and backlog
    #[command(after_help = "Example:\n  gridseal status --check")]
    Status(status::Options),
    /// Redirect or drop the data that waits for a revoked provider
    #[command(subcommand)]
    Queue(queue::Command),
    /// Serve a read-only view of the fleet for a browser, and print its address
    #[command(after_help = "Example:\n  gridseal console --listen 127.0.0.1:7480")]
    Console(console::Options),
    /// Pass readings, alarms and command results on to MQTT, Home Assistant or a webhook
    #[command(subcommand)]
    Bridge(Box<bridge::Command>),
    /// Add, list, move, replace and revoke meters
    #[command(subcommand)]
    Meter(meter::Command),
    /// Record who lives at a meter, so that bills split at a move
    #[command(subcommand)]
    Tenant(commands::tenant::Command),
    /// Add, list, replace and revoke gateways, aggregators and providers
    #[command(subcommand)]
    Service(member::ServiceCommand),
    /// Add, list, replace and revoke people
    #[command(subcommand)]
    Operator(member::OperatorCommand),
    /// Query what meters have measured
    #[command(subcommand)]
    Readings(readings::Command),
    /// Work out bills from a tariff file
    #[command(
        after_help = "Example:\n  gridseal bill --all --tariff tariff.toml --month 2026-01 --format csv"
    )]
    Bill(commands::bill::Options),
    /// Tell meters what to do
    #[command(subcommand)]
    #[allow(clippy::enum_variant_names)]
    Command(command::Command),
    /// List and follow alarms
    #[command(subcommand)]
    Alarms(alarms::Command),
    /// List the certificates that expire soon
    #[command(after_help = "Example:\n  gridseal expiring --within 60d")]
    Expiring(expiring::Options),
    /// Replace the CA's keys
    #[command(subcommand)]
    Ca(commands::ca::Command),
    /// Read and verify the audit logs
    #[command(subcommand)]
    Audit(audit::Command),
    /// Copy all that a service keeps, private keys included, into one file; or do so for every service
    #[command(
        after_help = "Examples:\n  gridseal backup --all --passphrase-file backup.passphrase\n  gridseal backup registry --output registry.backup"
    )]
    Backup(backup::Backup),
    /// Make a service's directory from a backup
    #[command(after_help = "Example:\n  gridseal restore registry.backup --dir registry")]
    Restore(backup::Restore),
    /// Copy a registry's or provider's store into PostgreSQL
    #[command(
        after_help = "Example:\n  gridseal migrate --dir provider --database-url postgres://gridseal@localhost/gridseal"
    )]
    Migrate(commands::migrate::Options),
    /// Print a script that completes this program's commands in a shell
    #[command(after_help = "Example:\n  gridseal completions bash > gridseal.bash")]
    Completions(settings::Completions),
}

/// Runs `gridseal`.
pub fn main() -> ExitCode {
    gridseal_process::exit(settings::parse().and_then(|cli| {
        let runtime = tokio::runtime::Runtime::new()?;
        let outcome = runtime.block_on(execute(cli));
        // An error should be the last line, so tasks that might still log get a moment to stop.
        let patience = if outcome.is_err() { 500 } else { 0 };
        runtime.shutdown_timeout(std::time::Duration::from_millis(patience));
        outcome
    }))
}

async fn execute(cli: Cli) -> Result<()> {
    let output = Output::new(cli.json);
    let connect = || Connection::from_flag(cli.context.as_deref());
    match cli.command {
        Command::Demo => demo::run(output).await,
        Command::Dev(options) => dev::run(options).await,
        Command::Serve(options) => serve::run(*options).await,
        Command::Login(options) => login::run(options).await,
        Command::Secrets(options) => secrets::run(&options),
        Command::Probe(options) => probe::run(options).await,
        Command::Bench(command) => bench::run(command, connect(), output).await,
        Command::Status(options) => status::run(options, &connect().await?, output).await,
        Command::Queue(command) => queue::run(command, &connect().await?, output).await,
        Command::Meter(command) => meter::run(command, &connect().await?, output).await,
        Command::Tenant(command) => commands::tenant::run(command, &connect().await?, output).await,
        Command::Service(command) => member::run_service(command, &connect().await?, output).await,
        Command::Operator(command) => {
            member::run_operator(command, &connect().await?, output).await
        }
        Command::Readings(command) => readings::run(command, &connect().await?, output).await,
        Command::Bill(options) => commands::bill::run(options, &connect().await?, output).await,
        Command::Command(command) => command::run(command, &connect().await?, output).await,
        Command::Alarms(command) => alarms::run(command, &connect().await?, output).await,
        Command::Expiring(options) => expiring::run(options, &connect().await?, output).await,
        Command::Ca(command) => commands::ca::run(command, &connect().await?, output).await,
        Command::Audit(command) => audit::run(command, &connect().await?, output).await,
        Command::Backup(options) => backup::create(options, connect(), output).await,
        Command::Restore(options) => backup::restore(&options),
        Command::Console(options) => console::run(options, &connect().await?).await,
        Command::Bridge(command) => bridge::run(*command, cli.context).await,
        Command::Completions(options) => options.print::<Cli>(),
        Command::Migrate(options) => commands::migrate::run(options).await,
    }
}
