//! `gridseal serve`: running one service.

use std::sync::atomic::Ordering;

use anyhow::Result;
use gridseal_runtime::server::bind_error;
use gridseal_telemetry::Telemetry;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Stop when stdin closes, so as not to outlive the parent process
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
    #[command(subcommand)]
    service: Service,
}

#[derive(clap::Subcommand)]
enum Service {
    /// The certificate authority. Its first start leaves registry.token in its directory
    #[command(
        after_help = "Example:\n  gridseal serve ca --dir ca --passphrase-file ca.passphrase"
    )]
    Ca(gridseal_ca::Options),
    /// The registry. Its first start leaves admin.token in its directory
    #[command(
        after_help = "Example:\n  gridseal serve registry --dir registry --token-file ca/registry.token"
    )]
    Registry(gridseal_registry::Options),
    /// A gateway, for meters over serial lines, and over UDP and gRPC on one port
    #[command(
        after_help = "Example:\n  gridseal serve gateway --dir gateway --token-file gateway.token"
    )]
    Gateway(gridseal_gateway::Options),
    /// An aggregator, between gateways and providers
    #[command(
        after_help = "Example:\n  gridseal serve aggregator --dir aggregator --token-file aggregator.token"
    )]
    Aggregator(gridseal_aggregator::Options),
    /// A provider, which stores readings and signs commands
    #[command(
        after_help = "Example:\n  gridseal serve provider --dir provider --token-file provider.token"
    )]
    Provider(gridseal_provider::Options),
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let shutdown = gridseal_process::shutdown_signal()?;
    if options.stop_with_stdin {
        let shutdown = shutdown.clone();
        std::thread::spawn(move || {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            shutdown.cancel();
        });
    }
    let (name, shared) = match &options.service {
        Service::Ca(options) => ("gridseal-ca", &options.service),
        Service::Registry(options) => ("gridseal-registry", &options.service),
        Service::Gateway(options) => ("gridseal-gateway", &options.service),
        Service::Aggregator(options) => ("gridseal-aggregator", &options.service),
        Service::Provider(options) => ("gridseal-provider", &options.service),
    };
    shared.log.install();
    let telemetry = Telemetry::install(name)?;
    if let Some(address) = shared.monitor_listen {
        let serving = shared.serving.clone();
        telemetry
            .monitor(address, move || serving.load(Ordering::Relaxed))
            .await
            .map_err(|error| bind_error(address, error))?;
    }
    let outcome = match options.service {
        Service::Ca(options) => gridseal_ca::run(options, shutdown).await,
        Service::Registry(options) => gridseal_registry::run(options, shutdown).await,
        Service::Gateway(options) => gridseal_gateway::run(options, shutdown).await,
        Service::Aggregator(options) => gridseal_aggregator::run(options, shutdown).await,
        Service::Provider(options) => gridseal_provider::run(options, shutdown).await,
    };
    telemetry.finish().await;
    outcome
}
