//! A schema of the benchmark's own in somebody's PostgreSQL, which it reaches through `psql`.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;

use super::phase::median;
use super::relay::Relay;
use super::usage::Used;

const CLOCK: &str = "SELECT extract(epoch FROM clock_timestamp())";

#[derive(clap::Args)]
#[command(next_help_heading = "PostgreSQL")]
pub(super) struct PostgresOptions {
    /// Put the provider in a new schema of this database, which is dropped at the end; needs psql
    #[arg(
        long,
        env = "GRIDSEAL_BENCH_DATABASE_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    database_url: Option<String>,
    /// The PEM certificates that the database's must be signed by [default: the system's]
    #[arg(long, env = "PGSSLROOTCERT", value_name = "FILE")]
    database_ca: Option<PathBuf>,
    /// How much longer to make each round trip to the database in the steady state, such as 2ms
    #[arg(long, requires = "database_url", value_parser = humantime::parse_duration, value_name = "DURATION")]
    database_delay: Option<Duration>,
    /// How many replicas of the provider share the aggregators' links
    #[arg(long, requires = "database_url", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=8), value_name = "N")]
    replicas: u32,
}

pub(super) struct Database<'a> {
    options: &'a PostgresOptions,
    /// As it was given.
    direct_url: &'a str,
    /// Through the relay, if there is a delay.
    url: String,
    relay: Option<Relay>,
    schema: String,
}

impl<'a> Database<'a> {
    /// If `options` name one. The schema is new, so that dropping it can harm nobody.
    pub(super) async fn create(options: &'a PostgresOptions) -> Result<Option<Self>> {
        let Some(direct_url) = &options.database_url else {
            return Ok(None);
        };
        let mut database = Self {
            options,
            direct_url,
            url: direct_url.clone(),
            relay: None,
            schema: format!("gridseal_bench_{:016x}", rand::random::<u64>()),
        };
        if let Some(delay) = options.database_delay {
            ensure!(
                delay <= Duration::from_secs(1),
                "--database-delay can be a second at most"
            );
            let url = Url::parse(direct_url).filter(Url::has_one_server).context(
                "--database-delay needs a URL with one host, as in postgres://USER@HOST:PORT/NAME",
            )?;
            let relay = Relay::to(vec![url.target()])?;
            (database.url, database.relay) = (url.through(relay.address.port()), Some(relay));
        }
        let create = format!("CREATE SCHEMA {}", database.schema);
        database.ask(&create).await?;
        eprintln!("the provider is in the schema {}", database.schema);
        Ok(Some(database))
    }

    /// A failure is no reason to lose the figures.
    pub(super) async fn remove(self) {
        let schema = &self.schema;
        if let Err(error) = self.ask(&format!("DROP SCHEMA {schema} CASCADE")).await {
            eprintln!("warning: the schema {schema} is left, for you to drop: {error}");
        }
    }

    pub(super) fn replicas(&self) -> u32 {
        self.options.replicas
    }

    /// What makes a provider use it.
    pub(super) fn variables(&self) -> Vec<(&'static str, String)> {
        let mut variables = vec![
            ("GRIDSEAL_DATABASE_URL", self.url.clone()),
            ("GRIDSEAL_DATABASE_SCHEMA", self.schema.clone()),
        ];
        let ca = self.options.database_ca.iter();
        variables.extend(ca.map(|path| ("GRIDSEAL_DATABASE_CA", path.display().to_string())));
        variables
    }

    /// What is not being measured goes without the delay, to save time.
    pub(super) fn set_delayed(&self, is_delayed: bool) {
        if let Some(relay) = &self.relay {
            let delay = self.options.database_delay.filter(|_| is_delayed);
            relay.set_delay(delay.unwrap_or_default());
        }
    }

    /// As the provider has it now.
    pub(super) async fn round_trip_seconds(&self) -> Result<f64> {
        let times = self.psql(&self.url, Path::new("."), &[CLOCK; 20]).await?;
        let gaps: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        Ok(median(&gaps))
    }

    /// Of all the provider's tables, with their indexes.
    pub(super) async fn stored_bytes(&self) -> Result<f64> {
        self.number(&format!(
            "SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relkind = 'r' AND relnamespace = '{}'::regnamespace",
            self.schema
        ))
        .await
    }

    /// How much write-ahead log the whole server has ever written.
    pub(super) async fn logged_bytes(&self) -> Result<f64> {
        self.number("SELECT pg_current_wal_lsn() - '0/0'").await
    }

    /// If the server is on this machine.
    pub(super) async fn used(&self) -> Result<Option<Used>> {
        let processes = self.ask("SELECT pid FROM pg_stat_activity").await?;
        let processes: Vec<_> = processes.into_iter().map(|id| id as u32).collect();
        Ok(Used::by_postgres(&processes))
    }

    pub(super) async fn readings(&self) -> Result<u64> {
        let count = format!("SELECT count(*) FROM {}.readings", self.schema);
        Ok(self.number(&count).await? as u64)
    }

    /// The seconds that each of `passes` COPYs takes, from a file in `dir` into the provider's own
    /// table. The rows are the newest, which are of `time`, shuffled and dated a little later.
    /// They are deleted afterwards.
    pub(super) async fn time_copy(&self, dir: &Path, time: u32, passes: u32) -> Result<Vec<f64>> {
        let (table, time) = (
            format!("{}.readings", self.schema),
            format!("to_timestamp({time})"),
        );
        let newest =
            format!("CREATE TEMP TABLE copied AS SELECT * FROM {table} WHERE time = {time}");
        let copy = format!("\\copy {table} FROM 'rows'");
        let delete = format!("DELETE FROM {table} WHERE time > {time}");
        let pass = [
            "UPDATE pg_temp.copied SET time = time + interval '1 second'",
            "\\copy (SELECT * FROM pg_temp.copied ORDER BY random()) TO 'rows'",
            CLOCK,
            &copy,
            CLOCK,
        ];
        let mut commands = vec![newest.as_str()];
        commands.extend(pass.repeat(passes as usize));
        commands.push(&delete);
        let times = self.psql(&self.url, dir, &commands).await?;
        Ok(times.chunks_exact(2).map(|it| it[1] - it[0]).collect())
    }

    async fn number(&self, query: &str) -> Result<f64> {
        let numbers = self.ask(query).await?;
        numbers.first().copied().context("psql printed nothing")
    }

    async fn ask(&self, query: &str) -> Result<Vec<f64>> {
        self.psql(self.direct_url, Path::new("."), &[query]).await
    }

    /// Runs `commands` in one session, and gives the numbers that they print.
    async fn psql(&self, url: &str, dir: &Path, commands: &[&str]) -> Result<Vec<f64>> {
        let (mut psql, mut database) = (Command::new("psql"), url.to_owned());
        if let Some(mut url) = Url::parse(url) {
            // Anyone on the machine can read a command line.
            psql.envs(url.take_password().map(|it| ("PGPASSWORD", it)));
            // Like the provider, it does not cross a network in the clear unless told to.
            if !url.is_local() && std::env::var_os("PGSSLMODE").is_none() {
                psql.env("PGSSLMODE", "require");
            }
            database = url.to_string();
        }
        if let Some(ca) = &self.options.database_ca {
            psql.env("PGSSLROOTCERT", std::path::absolute(ca)?);
        }
        psql.args(["--no-psqlrc", "--no-password", "--quiet", "--tuples-only"])
            .args(["--set", "ON_ERROR_STOP=1", "--dbname", &database])
            .args(commands.iter().flat_map(|command| ["--command", command]))
            .current_dir(dir)
            .stdin(Stdio::null())
            .kill_on_drop(true);
        let output = psql.output().await;
        let output = output.context("cannot run psql, which --database-url needs")?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "cannot use the database: {}",
            complaint.lines().next().unwrap_or("psql failed")
        );
        let printed = String::from_utf8_lossy(&output.stdout);
        let numbers = printed.split_whitespace().map(str::parse);
        numbers
            .collect::<Result<_, _>>()
            .context("cannot read what psql printed")
    }
}

/// `scheme://user:password@host:port/rest`, as far as the benchmark has to change it.
struct Url<'a> {
    scheme: &'a str,
    user: Option<&'a str>,
    host: &'a str,
    port: Option<&'a str>,
    rest: &'a str,
}

impl<'a> Url<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (scheme, after) = text.split_once("://")?;
        let (authority, rest) = after.split_at(after.find(['/', '?']).unwrap_or(after.len()));
        let (user, server) = match authority.split_once('@') {
            Some((user, server)) => (Some(user), server),
            None => (None, authority),
        };
        let (host, port) = match server.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, Some(port)),
            _ => (server, None),
        };
        Some(Self {
            scheme,
            user,
            host,
            port,
            rest,
        })
    }

    fn is_local(&self) -> bool {
        ["localhost", "127.0.0.1", "[::1]", ""].contains(&self.host) || self.host.starts_with('%')
    }

    fn has_one_server(&self) -> bool {
        let mut settings = self.rest.split(['?', '&']).skip(1);
        !self.host.is_empty()
            && !self.host.contains([',', '%'])
            && !settings.any(|setting| setting.starts_with("host") || setting.starts_with("port"))
    }

    fn target(&self) -> String {
        let usual = std::env::var("PGPORT").unwrap_or_else(|_| "5432".to_owned());
        format!("{}:{}", self.host, self.port.unwrap_or(&usual))
    }

    /// The same database by way of a port on 127.0.0.1. The host stays, for its certificate's sake.
    fn through(&self, port: u16) -> String {
        let port = port.to_string();
        let port = Some(&port[..]);
        let url = Url { port, ..*self };
        match (self.host, self.rest.contains('?')) {
            ("localhost" | "127.0.0.1", _) => url.to_string(),
            (_, true) => format!("{url}&hostaddr=127.0.0.1"),
            (_, false) => format!("{url}?hostaddr=127.0.0.1"),
        }
    }

    fn take_password(&mut self) -> Option<String> {
        let (user, password) = self.user?.split_once(':')?;
        self.user = Some(user);
        // In a form, these two would mean something else.
        let field = format!("={}", password.replace('+', "%2B").replace('&', "%26"));
        let (_, password) = form_urlencoded::parse(field.as_bytes()).next()?;
        Some(password.into_owned())
    }
}

impl std::fmt::Display for Url<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let user = self.user.map(|it| format!("{it}@")).unwrap_or_default();
        let port = self.port.map(|it| format!(":{it}")).unwrap_or_default();
        write!(
            out,
            "{}://{user}{}{port}{}",
            self.scheme, self.host, self.rest
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_goes_through_the_relay_under_its_own_host_name() {
        for (url, expected) in [
            ("postgres://localhost/db", "postgres://localhost:9/db"),
            ("postgres://[::1]", "postgres://[::1]:9?hostaddr=127.0.0.1"),
            (
                "postgres://me:pw@db.example:5433/db?sslmode=require",
                "postgres://me:pw@db.example:9/db?sslmode=require&hostaddr=127.0.0.1",
            ),
        ] {
            assert_eq!(Url::parse(url).unwrap().through(9), expected);
        }
        for url in ["postgres:///db", "postgres://a,b/db", "postgres://a?port=1"] {
            assert!(!Url::parse(url).unwrap().has_one_server(), "{url}");
        }
    }

    #[test]
    fn a_password_is_taken_out_and_decoded() {
        let mut url = Url::parse("postgres://me:a+b&c=%40@db.example/db").unwrap();
        assert_eq!(url.take_password().unwrap(), "a+b&c=@");
        assert_eq!(url.to_string(), "postgres://me@db.example/db");
    }
}
