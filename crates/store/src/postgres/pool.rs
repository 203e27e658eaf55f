//! Connections. They run on a thread of their own, so that any other thread can block on them.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};
use tokio_postgres::{Client, Statement};

use super::Database;
use super::connect::Connector;
use crate::Error;
use crate::vault::Vault;

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(60);
/// A connection that has been idle for longer must answer before it is lent.
const TRUSTED_IDLE: Duration = Duration::from_secs(5);
const HEARTBEAT: Duration = Duration::from_secs(1);

pub(super) struct Connection {
    pub(super) client: Client,
    pub(super) statements: HashMap<&'static str, Statement>,
}

pub(super) struct Pool {
    pub(super) schema: String,
    /// Is told of this process's commits by the writer, and of others' by the listener.
    pub(super) committed: watch::Sender<()>,
    pub(super) vault: OnceLock<Vault>,
    connector: Arc<Connector>,
    /// Each with the time when it was given back.
    idle: Mutex<Vec<(Connection, Instant)>>,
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
        let connector =
            Arc::new(Connector::new(database, committed.clone()).map_err(Error::Database)?);
        let failed = |error: std::io::Error| Error::Failed(error.to_string());
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(failed)?;
        runtime.spawn(listen(connector.clone(), schema.clone(), committed.clone()));
        let ((_stop, stopped), handle) = (oneshot::channel(), runtime.handle().clone());
        std::thread::Builder::new()
            .name("postgres".into())
            .spawn(move || runtime.block_on(stopped))
            .map_err(failed)?;
        Ok(Self {
            schema,
            committed,
            vault: OnceLock::new(),
            connector,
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
        let _context = self.runtime.enter();
        futures_executor::block_on(tokio::task::unconstrained(self.working_connection()))
    }

    async fn working_connection(&self) -> Result<Connection, Error> {
        for (connection, since) in std::iter::from_fn(|| self.idle.lock().pop()) {
            if !connection.client.is_closed()
                && (since.elapsed() < TRUSTED_IDLE
                    || self.connector.answers(&connection.client).await)
            {
                return Ok(connection);
            }
        }
        // A frozen replica must not keep the lock, and a commit must be on disk when it returns.
        let setup = format!(
            "SET search_path = \"{}\"; SET idle_in_transaction_session_timeout = '30s';
             SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'",
            self.schema
        );
        Ok(Connection {
            client: self.connector.connect(&setup).await?,
            statements: HashMap::new(),
        })
    }

    pub(super) fn give_back(&self, connection: Connection) {
        self.idle.lock().push((connection, Instant::now()));
    }
}

/// Keeps a connection that hears of other processes' commits, and after each outage assumes that
/// some were missed. It runs nothing slow, so its silence tells a lost server from a busy one.
async fn listen(connector: Arc<Connector>, schema: String, committed: watch::Sender<()>) {
    loop {
        if let Ok(client) = connector.connect(&format!("LISTEN \"{schema}\"")).await {
            committed.send_replace(());
            while connector.answers(&client).await {
                tokio::time::sleep(HEARTBEAT).await;
            }
        }
        tokio::time::sleep(HEARTBEAT).await;
    }
}
