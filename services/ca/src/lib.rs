//! The certificate authority: it holds the root keys, issues to the registry alone, and signs the
//! revocation list.

mod api;
mod authority;
mod ledger;
mod registry;
mod roots;
mod rotation;
mod vault;
mod x509;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use gridseal_api::v1::ca_service_server::CaServiceServer;
use gridseal_api::v1::enrollment_service_server::EnrollmentServiceServer;
use gridseal_api::v1::{IssueRequest, RenewRequest, RenewResponse, Role, Subject};
use gridseal_api::{RENEWAL_CONTEXT, time};
use gridseal_client::{JoinSecret, NewKeys};
use gridseal_runtime::identity::StoredIdentity;
use gridseal_runtime::server::{self, Listener, MAX_LIST_MESSAGE, MAX_OPEN_REQUEST};
use gridseal_runtime::{Node, Operations, ServiceOptions, telemetry};
use gridseal_store::Format;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::authority::Authority;
use crate::ledger::Revoker;
use crate::roots::KeyFile;
use crate::rotation::Rotator;

const STORE: Format = Format {
    kind: "CA store",
    version: 2,
};

#[derive(Clone, clap::Args)]
#[group(id = "ca")]
pub struct Options {
    /// A file with the passphrase under which the root keys are encrypted
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    /// Where the registry reaches the CA [default: the listen address]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// A file with the secret by which the registry joins; no registry.token is written then
    #[arg(long, value_name = "FILE")]
    registry_secret_file: Option<PathBuf>,
    /// Revoke the registry's certificates, and write a new registry.token or take a new secret; pass it for one start only
    #[arg(long)]
    reset_registry: bool,
    /// Delete the keys before this key set, in a CA that is restored from before a `gridseal ca rotate retire`
    #[arg(long, value_name = "NUMBER")]
    retire_to_key_set: Option<u32>,
    #[command(flatten)]
    pub service: ServiceOptions,
    #[command(flatten)]
    lifetimes: Lifetimes,
}

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "Lifetimes")]
struct Lifetimes {
    /// Of a root, when the first start or a rotation creates it
    #[arg(long, default_value = "30y", value_parser = seconds, value_name = "DURATION")]
    root_lifetime: u64,
    /// Of a meter's certificate
    #[arg(long, default_value = "2y", value_parser = seconds, value_name = "DURATION")]
    meter_lifetime: u64,
    /// Of a service's certificates
    #[arg(long, default_value = "1y", value_parser = seconds, value_name = "DURATION")]
    service_lifetime: u64,
    /// Of a person's certificate
    #[arg(long, default_value = "90d", value_parser = seconds, value_name = "DURATION")]
    operator_lifetime: u64,
    /// For how long after its expiry a certificate can be renewed, and do nothing else
    #[arg(long, default_value = "180d", value_parser = seconds, value_name = "DURATION")]
    renewal_grace: u64,
}

fn seconds(text: &str) -> Result<u64> {
    let seconds = humantime::parse_duration(text).map(|duration: Duration| duration.as_secs())?;
    anyhow::ensure!(
        (1..=60 * 31_557_600).contains(&seconds),
        "choose between a second and 60 years"
    );
    Ok(seconds)
}

/// Runs the CA until `shutdown`.
pub async fn run(options: Options, shutdown: CancellationToken) -> Result<()> {
    let listener = Listener::bind(&options.service, Role::Ca)?;
    let address = listener.public_address(options.advertise.as_deref())?;
    let passphrase = options
        .passphrase_file
        .as_deref()
        .map(gridseal_store::passphrase::read)
        .transpose()?;
    let secret = options.registry_secret_file.as_deref();
    let secret = secret.map(JoinSecret::read).transpose()?;
    let store = options.service.open_store(STORE)?;
    let is_encrypted = passphrase.is_some();
    let (key_file, keyring) = KeyFile::open(&store, passphrase, options.lifetimes)?;
    let keyring = key_file.retire_to(keyring, options.retire_to_key_set.unwrap_or_default())?;
    let authority = Arc::new(Authority::new(keyring, options.lifetimes, &store));

    let certify = {
        let (authority, address) = (authority.clone(), address.clone());
        move |request| certify_self(authority.clone(), address.clone(), request)
    };
    let keys = NewKeys::generate(Role::Ca)?;
    let request = RenewRequest {
        keys: Some(keys.requests(RENEWAL_CONTEXT)?),
        ..Default::default()
    };
    let grant = certify(request).await?.grant.unwrap_or_default();
    let node = Node::new(
        store,
        StoredIdentity::first(&keys, &grant, authority.trust())?,
        None,
        shutdown,
    )?;
    node.renew_with(certify);
    report_root_expiry(&node);

    let revoker = Arc::new(Revoker::new(&node, &authority));
    match secret {
        Some(secret) => registry::offer(&node, &revoker, secret, options.reset_registry).await?,
        None => registry::invite(&node, &revoker, &address, options.reset_registry).await?,
    }
    let enrollment = registry::Enrollment {
        node: node.clone(),
        authority: authority.clone(),
    };
    let routes = Routes::new(
        EnrollmentServiceServer::new(enrollment).max_decoding_message_size(MAX_OPEN_REQUEST),
    )
    .add_service(
        CaServiceServer::new(api::Api {
            rotator: Rotator::new(&node, &authority, key_file),
            authority,
            revoker,
        })
        .max_decoding_message_size(MAX_LIST_MESSAGE),
    );
    let unprotected = "the CA's root keys are not encrypted, so they do not leave over the network; \
        start it with --passphrase-file, or stop it and use `gridseal backup --dir`";
    let operations =
        Operations::new(&node).refusing_backups((!is_encrypted).then_some(unprotected));
    server::serve(&node, listener, routes, operations).await
}

fn report_root_expiry(node: &Node) {
    if node.identity().root_expires_at() <= time::now() {
        tracing::error!("the root has expired; replace it with `gridseal ca rotate`");
    }
    let node = node.clone();
    telemetry::gauge(
        "gridseal.root.expiry.seconds",
        "Time until the oldest trusted root expires",
        move |gauge| {
            let left = node
                .identity()
                .root_expires_at()
                .saturating_sub(time::now());
            gauge.observe(left, &[]);
        },
    );
}

async fn certify_self(
    authority: Arc<Authority>,
    address: String,
    request: RenewRequest,
) -> Result<RenewResponse> {
    let subject = Some(Subject {
        role: Role::Ca.into(),
        name: Role::Ca.to_string(),
        generation: 1,
        ..Default::default()
    });
    let grant = authority
        .issue(IssueRequest {
            subject,
            keys: request.keys,
            key_set: request.key_set,
            address,
            ..Default::default()
        })
        .await?;
    Ok(RenewResponse {
        grant: Some(grant),
        trust: Some(authority.trust()),
    })
}
