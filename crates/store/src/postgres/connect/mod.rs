//! Opening a connection as libpq would: each address of each server in turn, until one suits.

mod options;
mod passfile;
mod settings;
mod tls;
mod verifier;

use std::future::poll_fn;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use rand::seq::SliceRandom;
use tokio::sync::{OnceCell, watch};
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::{AsyncMessage, Client, Config, NoTls, SimpleQueryMessage};

use self::options::Options;
use self::settings::Server;
use self::tls::{Encryption, Tls};
use super::Database;
use crate::Error;

const CONNECT_SECONDS: u32 = 10;
/// However short `connect_timeout` is, a mere hiccup must not cost every transaction under way.
const MIN_SILENCE: Duration = Duration::from_secs(5);
const IS_WRITABLE: &str = "SELECT current_setting('transaction_read_only') = 'off'";
const IS_PRIMARY: &str = "SELECT NOT pg_is_in_recovery()";

pub(super) struct Connector {
    /// Each is marked once it has been seen to keep sessions apart.
    servers: Vec<(Server, OnceCell<()>)>,
    /// The one that last suited, which is tried first.
    latest: AtomicUsize,
    shuffles: bool,
    /// A query that must give true.
    requirement: Option<&'static str>,
    timeout: Duration,
    driver: Config,
    password: Option<Vec<u8>>,
    passfile: Option<PathBuf>,
    tls: Tls,
    /// Is told of each notification, on any connection.
    notified: watch::Sender<()>,
    /// Ends every open connection.
    abandon: watch::Sender<()>,
}

/// Ends a connection that is not taken into use. The driver would wait for its answers for ever.
struct Trial(Option<AbortHandle>);

impl Drop for Trial {
    fn drop(&mut self) {
        self.0.iter().for_each(AbortHandle::abort);
    }
}

impl Connector {
    pub(super) fn new(database: &Database, notified: watch::Sender<()>) -> Result<Self, String> {
        let options = Options::parse(&database.url, |name| std::env::var(name).ok())?;
        let servers = settings::servers(&options)?;
        let is_local = servers.iter().all(Server::is_local);
        // Every service writes, so the other values could never work, and `any` passes over a standby.
        let any = (servers.len() > 1).then_some(IS_WRITABLE);
        let requirements = [
            ("any", any),
            ("read-write", Some(IS_WRITABLE)),
            ("primary", Some(IS_PRIMARY)),
        ];
        let orders = [("disable", false), ("random", true)];
        let seconds = settings::positive(&options, "connect_timeout", CONNECT_SECONDS)?;
        Ok(Self {
            servers: servers
                .into_iter()
                .map(|it| (it, OnceCell::new()))
                .collect(),
            latest: AtomicUsize::new(0),
            shuffles: options.choice("load_balance_hosts", &orders)? == Some(true),
            requirement: (options.choice("target_session_attrs", &requirements)?).unwrap_or(any),
            timeout: Duration::from_secs(seconds.max(2).into()),
            driver: settings::driver(&options)?,
            password: options.bytes("password").map(<[u8]>::to_vec),
            passfile: (options.path("passfile")).or_else(|| options.in_home(".pgpass")),
            tls: Tls::new(&options, database.ca_file.as_deref(), is_local)?,
            notified,
            abandon: watch::Sender::new(()),
        })
    }

    /// A connection on which `setup` has run. The error says what was wrong with each server.
    pub(super) async fn connect(&self, setup: &str) -> Result<Client, Error> {
        let mut order = Vec::from_iter(0..self.servers.len());
        order.rotate_left(self.latest.load(Ordering::Relaxed));
        self.shuffle(&mut order);
        let mut failures = Vec::new();
        for index in order {
            let server = &self.servers[index].0;
            let mut note =
                |why: String| failures.push(format!("{} port {}: {why}", server.host, server.port));
            let addresses = self.in_time(self.addresses(server)).await;
            for address in addresses.map_err(&mut note).unwrap_or_default() {
                match self.in_time(self.try_server(index, address, setup)).await {
                    Ok(client) => {
                        self.latest.store(index, Ordering::Relaxed);
                        return Ok(client);
                    }
                    Err(why) => note(why),
                }
            }
        }
        failures.dedup();
        Err(Error::Database(failures.join("; ")))
    }

    /// Whether the connection still works. Silence, as after a failover, is taken to hold for all
    /// of them: they are ended, so that none waits out a timeout of its own.
    pub(super) async fn answers(&self, client: &Client) -> bool {
        let answer = timeout(
            self.timeout.max(MIN_SILENCE),
            client.batch_execute("SELECT"),
        )
        .await;
        if answer.is_err() {
            tracing::warn!("the database has gone silent; connecting again");
            self.abandon.send_replace(());
        }
        matches!(answer, Ok(Ok(())))
    }

    fn shuffle<T>(&self, items: &mut [T]) {
        if self.shuffles {
            items.shuffle(&mut rand::rng());
        }
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
        let late = |_| {
            format!(
                "no answer within {} s (connect_timeout)",
                self.timeout.as_secs()
            )
        };
        timeout(self.timeout, work).await.map_err(late)?
    }

    /// `None` stands for a socket.
    async fn addresses(&self, server: &Server) -> Result<Vec<Option<IpAddr>>, String> {
        if server.is_socket() || server.address.is_some() {
            return Ok(vec![server.address]);
        }
        let found = tokio::net::lookup_host((server.host.as_str(), server.port)).await;
        let found = found.map_err(|error| error.to_string())?;
        let mut addresses = Vec::from_iter(found.map(|address| Some(address.ip())));
        self.shuffle(&mut addresses);
        Ok(addresses)
    }

    async fn try_server(
        &self,
        index: usize,
        address: Option<IpAddr>,
        setup: &str,
    ) -> Result<Client, String> {
        let (server, keeps_sessions) = &self.servers[index];
        let (client, mut trial) = self.log_in(server, address).await?;
        if let Some(requirement) = self.requirement
            && first_value(&client, requirement).await? != "t"
        {
            return Err("it is a standby, or read-only".into());
        }
        let check = || async {
            let (other, _trial) = self.log_in(server, address).await?;
            check_sessions(&client, &other).await
        };
        keeps_sessions.get_or_try_init(check).await?;
        client.batch_execute(setup).await.map_err(describe)?;
        trial.0 = None;
        Ok(client)
    }

    async fn log_in(
        &self,
        server: &Server,
        address: Option<IpAddr>,
    ) -> Result<(Client, Trial), String> {
        let mut config = self.driver.clone();
        config.host(&server.host).port(server.port);
        if let Some(address) = address {
            config.hostaddr(address);
        }
        let password = self.password(server);
        if let Ok(Some(password)) = &password {
            config.password(password);
        }
        // PostgreSQL has no TLS on a socket.
        let encryption = address.map_or(Encryption::Never, |_| self.tls.encryption);
        let opened = self.open(config, encryption).await;
        opened.map_err(|why| match password {
            Err(trouble) => format!("{why} ({trouble})"),
            Ok(_) => why,
        })
    }

    fn password(&self, server: &Server) -> Result<Option<Vec<u8>>, String> {
        let (None, Some(path)) = (&self.password, &self.passfile) else {
            return Ok(self.password.clone());
        };
        let port = server.port.to_string();
        let [dbname, user] =
            [self.driver.get_dbname(), self.driver.get_user()].map(Option::unwrap_or_default);
        let found = passfile::password(path, [server.name_in_passfile(), &port, dbname, user])?;
        Ok(found.map(String::into_bytes))
    }

    async fn open(
        &self,
        mut config: Config,
        encryption: Encryption,
    ) -> Result<(Client, Trial), String> {
        let mut refusal = String::new();
        if encryption != Encryption::Always {
            let may_want_tls = |code: &SqlState| *code != SqlState::INVALID_PASSWORD;
            match config.ssl_mode(SslMode::Disable).connect(NoTls).await {
                Ok((client, connection)) => return Ok((client, self.drive(connection))),
                Err(error)
                    if encryption == Encryption::IfRefused
                        && error.code().is_some_and(may_want_tls) =>
                {
                    refusal = format!("{}; and with TLS: ", describe(error));
                }
                Err(error) => return Err(describe(error)),
            }
        }
        let tls = self.tls.connector()?;
        match config.ssl_mode(SslMode::Require).connect(tls).await {
            Ok((client, connection)) => Ok((client, self.drive(connection))),
            Err(error) => Err(format!("{refusal}{}", describe(error))),
        }
    }

    fn drive<T>(
        &self,
        mut connection: tokio_postgres::Connection<tokio_postgres::Socket, T>,
    ) -> Trial
    where
        T: tokio_postgres::tls::TlsStream + Unpin + Send + 'static,
    {
        let (notified, mut abandoned) = (self.notified.clone(), self.abandon.subscribe());
        let run = async move {
            while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await
            {
                if let AsyncMessage::Notification(_) = message {
                    notified.send_replace(());
                }
            }
        };
        let task = tokio::spawn(async move {
            tokio::select! {
                () = run => {}
                _ = abandoned.changed() => {}
            }
        });
        Trial(Some(task.abort_handle()))
    }
}

/// A pooler in transaction mode would hand our search path and prepared statements to others, and
/// theirs to us. A harmless setting shows that, whichever way it picks among its connections.
async fn check_sessions(one: &Client, other: &Client) -> Result<(), String> {
    let marks = rand::random::<[u64; 2]>().map(|mark| mark.to_string());
    let sessions = [(one, &marks[0]), (other, &marks[1])];
    for (at, (client, mark)) in sessions.iter().enumerate() {
        let set = format!("SET gridseal.session = '{mark}'");
        client.batch_execute(&set).await.map_err(describe)?;
        for (client, mark) in &sessions[..=at] {
            let found =
                first_value(client, "SELECT current_setting('gridseal.session', true)").await?;
            if found != **mark {
                return Err("it is a pooler that shares sessions; set pool_mode=session, or connect directly".into());
            }
        }
    }
    Ok(())
}

/// It prepares no statement, and so leaves nothing behind in a pooler.
async fn first_value(client: &Client, query: &str) -> Result<String, String> {
    let messages = client.simple_query(query).await.map_err(describe)?;
    let value = messages.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()?,
        _ => None,
    });
    Ok(value.unwrap_or_default().to_owned())
}

fn describe(error: tokio_postgres::Error) -> String {
    let first: &(dyn std::error::Error + 'static) = &error;
    let causes = std::iter::successors(Some(first), |error| error.source());
    let cause = causes.last().unwrap_or(first);
    let of_tls = (cause.downcast_ref::<std::io::Error>())
        .and_then(|error| error.get_ref()?.downcast_ref::<rustls::Error>());
    if let Some(rustls::Error::General(why)) = of_tls {
        return why.clone();
    }
    let text = cause.to_string().replace('\n', " ");
    let advice = match text.as_str() {
        "server does not support TLS" => {
            "; turn it on there, or ask for plain text with sslmode=disable"
        }
        "password missing" => "; give it in the URL, PGPASSWORD or a passfile",
        _ => "",
    };
    text + advice
}
