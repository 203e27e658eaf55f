//! Connections. They run on a thread of their own, so that any other thread can block on them.

use std::collections::HashMap;
use std::future::poll_fn;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::{Client, Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::Database;
use crate::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(60);
const RELISTEN_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Connection {
    pub(super) client: Client,
    pub(super) statements: HashMap<&'static str, Statement>,
}

pub(super) struct Pool {
    pub(super) schema: String,
    /// Is told of this process's commits by the writer, and of others' by the listener.
    pub(super) committed: watch::Sender<()>,
    config: Config,
    tls: MakeRustlsConnect,
    idle: Mutex<Vec<Connection>>,
    runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl Pool {
    pub(super) fn new(database: &Database, committed: watch::Sender<()>) -> Result<Self, Error> {
        let schema = database.schema.clone();
        if !(1..64).contains(&schema.len())
            || !schema
                .chars()
                .all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_')
        {
            return Err(Error::Database(format!(
                "{schema:?} cannot name a schema; use lower-case letters, digits and underscores"
            )));
        }
        let (config, tls) = (config(&database.url)?, tls(database)?);
        let failed = |error: std::io::Error| Error::Failed(error.to_string());
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(failed)?;
        runtime.spawn(listen(
            config.clone(),
            tls.clone(),
            schema.clone(),
            committed.clone(),
        ));
        let ((_stop, stopped), handle) = (oneshot::channel(), runtime.handle().clone());
        std::thread::Builder::new()
            .name("postgres".into())
            .spawn(move || runtime.block_on(stopped))
            .map_err(failed)?;
        Ok(Self {
            schema,
            committed,
            config,
            tls,
            idle: Mutex::default(),
            runtime: handle,
            _stop,
        })
    }

    pub(super) fn block_on<T>(
        &self,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, Error> {
        let _context = self.runtime.enter();
        let bounded = tokio::task::unconstrained(tokio::time::timeout(STATEMENT_TIMEOUT, work));
        Ok(futures_executor::block_on(bounded)
            .map_err(|_| Error::Database("it does not answer".into()))??)
    }

    pub(super) fn borrow_connection(&self) -> Result<Connection, Error> {
        if let Some(connection) = std::iter::from_fn(|| self.idle.lock().pop())
            .find(|connection| !connection.client.is_closed())
        {
            return Ok(connection);
        }
        self.block_on(async {
            let (client, connection) = self.config.connect(self.tls.clone()).await?;
            self.runtime.spawn(connection);
            // A frozen replica must not keep the lock, and a commit must be on disk when it returns.
            let setup = format!(
                "SET search_path = \"{}\"; SET idle_in_transaction_session_timeout = '30s';
                 SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'",
                self.schema
            );
            client.batch_execute(&setup).await?;
            Ok(Connection { client, statements: HashMap::new() })
        })
    }

    pub(super) fn give_back(&self, connection: Connection) {
        self.idle.lock().push(connection);
    }
}

/// Unless the URL says otherwise, a server on another machine must use TLS. It is always verified.
fn config(url: &str) -> Result<Config, Error> {
    let mut config: Config = url
        .replace("sslmode=verify-full", "sslmode=require")
        .replace("sslmode=verify-ca", "sslmode=require")
        .parse()?;
    if !url.contains("sslmode=") {
        let is_local = |host: &Host| match host {
            Host::Tcp(name) => {
                name == "localhost" || name.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
            }
            Host::Unix(_) => true,
        };
        let is_local = config.get_hostaddrs().is_empty() && config.get_hosts().iter().all(is_local);
        config.ssl_mode(if is_local {
            SslMode::Disable
        } else {
            SslMode::Require
        });
    }
    config
        .application_name("gridseal")
        .connect_timeout(CONNECT_TIMEOUT)
        .keepalives_idle(STATEMENT_TIMEOUT);
    Ok(config)
}

fn tls(database: &Database) -> Result<MakeRustlsConnect, Error> {
    let certificates = match &database.ca_file {
        None => rustls_native_certs::load_native_certs().certs,
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .map_err(|error| Error::io(path)(std::io::Error::other(error)))?,
    };
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    let builder = rustls::ClientConfig::builder_with_provider(Arc::new(
        rustls::crypto::aws_lc_rs::default_provider(),
    ));
    let builder = builder
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::Failed(error.to_string()))?;
    Ok(MakeRustlsConnect::new(
        builder.with_root_certificates(roots).with_no_client_auth(),
    ))
}

/// Passes on word of other processes' commits, and after each outage assumes that some were missed.
async fn listen(
    config: Config,
    tls: MakeRustlsConnect,
    schema: String,
    committed: watch::Sender<()>,
) {
    loop {
        if let Ok((client, mut connection)) = config.connect(tls.clone()).await {
            let subscribe = async {
                let _ = client.batch_execute(&format!("LISTEN \"{schema}\"")).await;
                committed.send_replace(());
            };
            let pass_on = async {
                while let Some(Ok(_)) = poll_fn(|context| connection.poll_message(context)).await {
                    committed.send_replace(());
                }
            };
            tokio::join!(subscribe, pass_on);
        }
        tokio::time::sleep(RELISTEN_PAUSE).await;
    }
}
