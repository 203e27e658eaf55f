//! libpq's options, poolers, publications, and servers that go silent.

use std::path::PathBuf;
use std::time::Duration;

use gridseal_store::postgres::Database;
use gridseal_store::{Error, Format, Store, Table};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::support::{GRIDSEAL, Program, Server, ServerPair, eventually, free_address};

/// A server whose directory is also the home of its clients.
impl Server {
    async fn started() -> Self {
        let server = Self::planned(Duration::ZERO).await;
        server.control("start").succeeds().await;
        server
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    async fn shell(&self, script: &str) {
        let script = format!("umask 077; {script}; chown -R --reference . .");
        let mut shell = Program::new("sh").arg("-ec").arg(script);
        shell.0.current_dir(self.dir.path());
        shell.succeeds().await;
    }

    async fn restart_with(&self, script: &str) {
        self.shell(script).await;
        self.control("restart").succeeds().await;
    }

    /// A provider that has no token, which it finds out once it has opened its store.
    /// `line` is a connection string, and after a `|` any variables.
    fn provider(&self, line: &str) -> Program {
        let line = line.replace("PORT_", &self.port.to_string());
        let (url, variables) = line.split_once('|').unwrap_or((&line, ""));
        let mut provider = Program::new(GRIDSEAL)
            .words("serve provider --dir scratch --listen 127.0.0.1:0 --database-url")
            .arg(url);
        (provider.0.env_clear().current_dir(self.dir.path()))
            .env("HOME", self.dir.path())
            .env("PGCONNECT_TIMEOUT", "60")
            .envs(variables.split(' ').filter_map(|it| it.split_once('=')));
        provider
    }

    async fn connects(&self, line: &str) {
        self.provider(line).fails(&["--token"]).await;
    }

    async fn refuses(&self, line: &str, why: &str) {
        let expected = ["cannot use the database", why];
        self.provider(line).fails(&expected).await;
    }
}

const URL: &str = "postgres://gridseal@127.0.0.1:PORT_/postgres";
const AS_OTHER: &str =
    "host=other.example hostaddr=127.0.0.1 port=PORT_ user=gridseal dbname=postgres";
const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn every_mode_but_disable_means_verified_tls() {
    let server = Server::started().await;
    for mode in ["allow", "prefer", "require", "verify-ca", "verify-full"] {
        let url = format!("{URL}?sslmode={mode}");
        server.refuses(&url, "UnknownIssuer").await;
        server.connects(&format!("{url}&sslrootcert=ca.pem")).await;
    }
    server
        .connects(&format!("{URL}|PGSSLROOTCERT=ca.pem"))
        .await;
    server.refuses(&format!("{URL}?sslcrl=a"), "`sslcrl`").await;
    server
        .refuses(&format!("{URL}?sslrootcert=absent"), "absent")
        .await;

    let any_name = format!("{AS_OTHER} sslmode=verify-ca");
    server
        .connects(&format!("{any_name} sslrootcert=ca.pem"))
        .await;
    for line in [
        format!("{any_name}|GRIDSEAL_DATABASE_CA=ca.pem"),
        format!("{any_name}|SSL_CERT_FILE=ca.pem"),
        format!("{AS_OTHER} sslrootcert=ca.pem"),
    ] {
        server.refuses(&line, "not valid for name").await;
    }

    // The two kinds of certificate that PostgreSQL's manual makes.
    let request = format!("openssl req {NEW_KEY} -keyout server.key -subj /CN=other.example");
    server
        .restart_with(&format!("{request} -x509 -out server.pem"))
        .await;
    server
        .connects(&format!("{AS_OTHER}|GRIDSEAL_DATABASE_CA=server.pem"))
        .await;
    server
        .refuses(
            &format!("{URL}?sslrootcert=server.pem"),
            "not valid for name",
        )
        .await;
    server
        .refuses(&format!("{any_name} sslrootcert=ca.pem"), "going by ca.pem")
        .await;
    let sign = "openssl x509 -req -CA ca.pem -CAkey ca.key -out server.pem";
    server.restart_with(&format!("{request} | {sign}")).await;
    server
        .refuses(&format!("{AS_OTHER} sslrootcert=ca.pem"), "subjectAltName")
        .await;

    let plain = "echo 'ssl = off' >>data/postgresql.conf
        echo 'host all all 127.0.0.1/32 trust' >data/pg_hba.conf";
    server.restart_with(plain).await;
    for mode in ["allow", "prefer", "require"] {
        let url = format!("{URL}?sslmode={mode}");
        server.refuses(&url, "sslmode=disable").await;
    }
    server.refuses(AS_OTHER, "sslmode=disable").await;
    server
        .connects(&format!("{AS_OTHER} sslmode=disable"))
        .await;
    server.connects(URL).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn it_logs_in_by_variables_a_passfile_a_certificate_or_a_socket() {
    let server = Server::started().await;
    let roles = "CREATE ROLE word LOGIN SUPERUSER PASSWORD 'a:b'; CREATE ROLE card LOGIN SUPERUSER; SELECT 1";
    assert_eq!(server.query(roles).await, "1");
    let script = format!(
        r#"mkdir .postgresql; cp ca.pem .postgresql/root.crt
        openssl req {NEW_KEY} -keyout card.key -subj /CN=card | openssl x509 -req -CA ca.pem -CAkey ca.key -out card.pem
        printf '%s\n' '127.0.0.1:*:postgres:word:a\:b' >words
        printf '%s\n' "ssl_ca_file = '$PWD/ca.pem'" "unix_socket_directories = '$PWD'" >>data/postgresql.conf
        printf '%s\n' 'local all all trust' 'hostssl all card all cert' 'hostssl all word all scram-sha-256' >data/pg_hba.conf"#
    );
    server.restart_with(&script).await;

    let word = "postgres://|PGHOST=127.0.0.1 PGPORT=PORT_ PGDATABASE=postgres PGUSER=word";
    server.refuses(word, "password missing").await;
    server
        .refuses(&format!("{word} PGPASSWORD=c"), "authentication failed")
        .await;
    server
        .connects(&format!(
            "{word} PGPASSWORD=a:b PGCHANNELBINDING=require PGSSLMODE=require"
        ))
        .await;
    server.connects(&format!("{word} PGPASSFILE=words")).await;
    server.shell("cp words .pgpass; chmod 644 words").await;
    server.connects(word).await;
    server
        .refuses(&format!("{word} PGPASSFILE=words"), "0600")
        .await;

    let card = "host=127.0.0.1 port=PORT_ dbname=postgres user=card sslmode=verify-full";
    server.refuses(card, "client certificate").await;
    server
        .connects(&format!("{card} sslcert=card.pem sslkey=card.key"))
        .await;
    server
        .refuses(
            &format!("{card} sslcert=card.pem sslkey=ca.key"),
            "not the key",
        )
        .await;

    let dir = server.dir.path().display();
    server
        .connects(&format!("{card} host='{dir}'").replace("host=127.0.0.1", ""))
        .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_hung_host_and_a_standby_are_passed_over() {
    let pair = ServerPair::start(Duration::ZERO).await;
    let (primary, standby) = (&pair.primary, &pair.standby);
    let url = |first: u16, rest: &str| {
        format!(
            "postgres://gridseal@127.0.0.1:{first},127.0.0.1:PORT_/postgres?{rest}|PGSSLROOTCERT=ca.pem"
        )
    };
    for wanted in ["any", "read-write", "primary"] {
        let wanted = format!("target_session_attrs={wanted}");
        primary.connects(&url(standby.port, &wanted)).await;
    }
    let useless = url(standby.port, "target_session_attrs=standby");
    primary
        .refuses(&useless, "target_session_attrs must be")
        .await;

    let hung = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let past_hung = url(hung.local_addr().unwrap().port(), "connect_timeout=2");
    // On a busy machine the second host too may take that long.
    eventually("the second host is reached", async || {
        let output = primary.provider(&past_hung).output().await;
        String::from_utf8_lossy(&output.stderr).contains("--token")
    })
    .await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs and PgBouncer"]
async fn a_pooler_that_shares_sessions_is_refused_and_left_as_it_was() {
    let server = Server::started().await;
    let (port, to) = (free_address().port(), server.port);
    let script = format!(
        r#"echo '"gridseal" ""' >users
        printf '%s\n' '[databases]' >pooler.ini
        for mode in session transaction statement; do
            echo "$mode = host=127.0.0.1 port={to} dbname=postgres pool_mode=$mode" >>pooler.ini
        done
        printf '%s\n' '[pgbouncer]' listen_addr=127.0.0.1 listen_port={port} unix_socket_dir= \
            auth_type=trust auth_file=users server_tls_sslmode=require >>pooler.ini"#
    );
    server.shell(&script).await;
    let mut pooler = Program::new("/usr/sbin/pgbouncer").words("--quiet pooler.ini");
    if rustix::process::geteuid().is_root() {
        pooler = pooler.words("--user nobody");
    }
    pooler.0.current_dir(server.dir.path());
    let _pooler = pooler.spawn();
    let url = |mode: &str| format!("postgres://gridseal@127.0.0.1:{port}/{mode}");
    let search_path = || {
        let psql = Program::new("psql").words("--no-psqlrc --no-align --tuples-only");
        psql.arg(url("transaction"))
            .arg("-c")
            .arg("SHOW search_path")
    };
    eventually("the pooler is up", async || search_path().try_run().await).await;

    for mode in ["transaction", "statement"] {
        server.refuses(&url(mode), "pool_mode=session").await;
    }
    assert_eq!(search_path().succeeds().await, r#""$user", public"#);
    server.connects(&url("session")).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL's programs"]
async fn a_publication_of_all_tables_hinders_nothing() {
    let server = Server::started().await;
    let url = format!("{URL}?sslrootcert=ca.pem");
    server.connects(&url).await;
    let as_released = "ALTER TABLE format DROP CONSTRAINT format_pkey; CREATE PUBLICATION cdc FOR ALL TABLES; SELECT 1";
    assert_eq!(server.query(as_released).await, "1");
    server.connects(&url).await;
    let keyless = "SELECT count(*) FROM pg_class WHERE relnamespace = 'provider'::regnamespace AND relkind IN ('r', 'p')
        AND relreplident <> 'f' AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary)";
    assert_eq!(server.query(keyless).await, "0");
}

/// Passes connections on to `port`. Those that are open when it is told stay open, and carry nothing more.
async fn relay(port: u16, silence: watch::Sender<()>) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let own = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        loop {
            let (mut client, mut silenced) =
                (listener.accept().await.unwrap().0, silence.subscribe());
            let mut server = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            tokio::spawn(async move {
                tokio::select! {
                    _ = tokio::io::copy_bidirectional(&mut client, &mut server) => {}
                    _ = silenced.changed() => std::future::pending().await,
                }
            });
        }
    });
    own
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL's programs"]
async fn connections_that_go_silent_are_all_given_up_at_once() {
    const NUMBERS: Table<u64> = Table::new("numbers");
    const FORMAT: Format = Format {
        kind: "test store",
        version: 1,
    };
    let (server, silence) = (Server::started().await, watch::Sender::new(()));
    let port = relay(server.port, silence.clone()).await;
    let database = Database {
        url: format!(
            "postgres://gridseal@127.0.0.1:{port}/postgres?sslmode=require&connect_timeout=5"
        ),
        schema: "provider".into(),
        ca_file: Some(server.path("ca.pem")),
    };

    /// Holds that many connections at once, and so leaves them in the pool.
    fn nest(store: &Store, depth: u8) -> bool {
        depth == 0 || store.peek(|txn| txn.get(&NUMBERS, "").is_ok() && nest(store, depth - 1))
    }
    let mut store = None;
    eventually("the pool is full", async || {
        store = tokio::task::block_in_place(|| {
            let store = Store::connect(&server.path("scratch"), FORMAT, &database, &[]);
            store.ok().filter(|store| nest(store, 5))
        });
        store.is_some()
    })
    .await;
    let store = store.unwrap();

    // If each cost a statement's timeout, this would give up.
    silence.send_replace(());
    eventually("a write goes through", async || {
        let write = store.write(|txn| {
            txn.put(&NUMBERS, "", &1);
            Ok::<_, Error>(())
        });
        write.await.is_ok()
    })
    .await;

    // It hears of others' commits again.
    let mut commits = store.commits();
    for _ in 0..2 {
        // Connecting again counts as one.
        commits.mark_unchanged();
        eventually("a notification arrives", async || {
            server.query("NOTIFY provider").await;
            commits.has_changed().unwrap()
        })
        .await;
    }
}
