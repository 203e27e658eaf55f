//! The certificate authority: it holds the root keys, issues to the registry alone, and signs the
//! revocation list.

mod api;
mod authority;
mod ledger;
mod registry;
mod roots;
mod vault;
mod x509;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use gridseal_api::RENEWAL_CONTEXT;
use gridseal_api::v1::ca_service_server::CaServiceServer;
use gridseal_api::v1::enrollment_service_server::EnrollmentServiceServer;
use gridseal_api::v1::{IssueRequest, KeyRequests, RenewResponse, Role, Subject};
use gridseal_runtime::identity::{NewKeys, StoredIdentity};
use gridseal_runtime::secret::JoinSecret;
use gridseal_runtime::server::{self, Listener, MAX_LIST_MESSAGE, MAX_OPEN_REQUEST};
use gridseal_runtime::{Node, Operations, ServiceOptions};
use gridseal_store::Format;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::authority::Authority;
use crate::ledger::Revoker;

const STORE: Format = Format {
    kind: "CA store",
    version: 1,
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
    #[command(flatten)]
    pub service: ServiceOptions,
    #[command(flatten)]
    lifetimes: Lifetimes,
}

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "Lifetimes")]
struct Lifetimes {
    /// Of the root, when it is created; no certificate outlives it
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
        .map(vault::read_passphrase)
        .transpose()?;
    let secret = options.registry_secret_file.as_deref();
    let secret = secret.map(JoinSecret::read).transpose()?;
    let store = options.service.open_store(STORE)?;
    let roots = roots::open(
        &store,
        passphrase.as_deref().map(Vec::as_slice),
        options.lifetimes.root_lifetime,
    )?;
    let authority = Arc::new(Authority::new(roots, options.lifetimes, &store));

    let certify = {
        let (authority, address) = (authority.clone(), address.clone());
        move |keys| certify_self(authority.clone(), address.clone(), keys)
    };
    let keys = NewKeys::generate(Role::Ca)?;
    let grant = certify(keys.requests(RENEWAL_CONTEXT)?)
        .await?
        .grant
        .unwrap_or_default();
    let node = Node::new(
        store,
        StoredIdentity::self_issued(&keys, &grant, authority.trust())?,
        None,
        shutdown,
    )?;
    node.renew_with(certify);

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
        CaServiceServer::new(api::Api { authority, revoker })
            .max_decoding_message_size(MAX_LIST_MESSAGE),
    );
    let unprotected = "the CA's root keys are not encrypted, so they do not leave over the network; \
        start it with --passphrase-file, or stop it and use `gridseal backup --dir`";
    let operations =
        Operations::new(&node).refusing_backups(passphrase.is_none().then_some(unprotected));
    server::serve(&node, listener, routes, operations).await
}

async fn certify_self(
    authority: Arc<Authority>,
    address: String,
    keys: KeyRequests,
) -> Result<RenewResponse> {
    let subject = Some(Subject {
        role: Role::Ca.into(),
        name: Role::Ca.to_string(),
        generation: 1,
    });
    let grant = authority
        .issue(IssueRequest {
            subject,
            keys: Some(keys),
            address,
            ..Default::default()
        })
        .await?;
    Ok(RenewResponse {
        grant: Some(grant),
        trust: Some(authority.trust()),
    })
}
