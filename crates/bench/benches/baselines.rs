//! `gridseal bench fleet` beside what one might use in its place, in one run: Mosquitto for
//! records, and PostgreSQL's COPY for a backlog. It needs `gridseal`, `mosquitto` and `psql` on the
//! PATH, and libpq's `PG*` variables naming a database on the same disk.

use std::fmt::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
    PKCS_ECDSA_P256_SHA256,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

const METERS: u32 = 1000;
const RECORDS_EACH: u16 = 300;
const BACKLOG_EACH: u32 = 3000;

#[tokio::main]
async fn main() -> Result<()> {
    let flags = format!(
        "bench fleet --json --rounds 0 --meters {METERS} --records {} --backlog {}",
        METERS * u32::from(RECORDS_EACH),
        METERS * BACKLOG_EACH
    );
    let report: serde_json::Value =
        serde_json::from_slice(&run(Command::new("gridseal").args(flags.split(' ')))?)?;
    let ours = |name: &str| {
        report["phases"]
            .as_array()?
            .iter()
            .find(|phase| phase["phase"] == name)?["per_second"]
            .as_f64()
    };

    let dir = tempfile::tempdir()?;
    for (phase, rival, theirs) in [
        ("records", "Mosquitto", mosquitto(dir.path()).await?),
        ("backlog", "COPY", copy(dir.path())?),
    ] {
        let ours = ours(phase).context("the report lacks a phase")?;
        println!(
            "{phase}: Gridseal {ours:.0}/s, {rival} {theirs:.0}/s, ratio {:.2}",
            ours / theirs
        );
    }
    Ok(())
}

fn run(command: &mut Command) -> Result<Vec<u8>> {
    let output = command
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(output.stdout)
}

/// Rows a second, from a file into a logged table with the reading's identity as its primary key.
fn copy(dir: &Path) -> Result<f64> {
    let mut rows = String::new();
    for (meter, n) in (0..METERS).flat_map(|meter| (0..BACKLOG_EACH).map(move |n| (meter, n))) {
        writeln!(
            rows,
            "meter-{meter:07}\t0\t{}\t1800\t{}\t0",
            1_704_067_200 + n * 1800,
            rand::random_range(50..900) * 1000
        )?;
    }
    std::fs::write(dir.join("rows"), rows)?;
    let psql = |statement: &str| {
        run(Command::new("psql")
            .current_dir(dir)
            .args(["--no-psqlrc", "--command", statement]))
    };
    psql(
        "CREATE TABLE gridseal_baseline (meter text COLLATE \"C\", channel int, time bigint, seconds int, value bigint, quality smallint, PRIMARY KEY (meter, channel, time))",
    )?;
    let started = Instant::now();
    let copied = psql("\\copy gridseal_baseline FROM rows").map(|_| started.elapsed());
    psql("DROP TABLE gridseal_baseline")?;
    Ok(f64::from(METERS * BACKLOG_EACH) / copied?.as_secs_f64())
}

/// Messages a second at QoS 1 over mutual TLS, each client waiting for its ack. Persistence is on
/// and an absent subscriber makes the broker keep them all, but it syncs nothing before it acknowledges.
async fn mosquitto(dir: &Path) -> Result<f64> {
    let (connector, port) = (
        certificates(dir)?,
        std::net::TcpListener::bind("127.0.0.1:0")?
            .local_addr()?
            .port(),
    );
    let settings = format!(
        "user {}\nlog_dest none\npersistence true\nmax_queued_messages 0\nset_tcp_nodelay true\nlistener {port} 127.0.0.1\n\
         cafile ca.pem\ncertfile cert.pem\nkeyfile key.pem\nrequire_certificate true\nuse_identity_as_username true\n",
        String::from_utf8(run(Command::new("id").arg("-un"))?)?.trim()
    );
    std::fs::write(dir.join("mosquitto.conf"), settings)?;
    let _broker = tokio::process::Command::new("mosquitto")
        .args(["-c", "mosquitto.conf"])
        .current_dir(dir)
        .kill_on_drop(true)
        .spawn()?;
    tokio::time::sleep(Duration::from_secs(1)).await;

    let mut subscriber = connect(&connector, port, "provider").await?;
    exchange(
        &mut subscriber,
        0x82,
        &[&[0, 1][..], &text("m"), &[1]].concat(),
        &[0x90, 3, 0, 1, 1],
    )
    .await?;
    subscriber.write_all(&[0xe0, 0]).await?;
    let mut clients = Vec::new();
    for meter in 0..METERS {
        clients.push(connect(&connector, port, &format!("meter-{meter}")).await?);
    }

    let started = Instant::now();
    let publish = |mut client| async move {
        for [high, low] in (1..=RECORDS_EACH).map(u16::to_be_bytes) {
            exchange(
                &mut client,
                0x32,
                &[&text("m")[..], &[high, low], &[7; 12]].concat(),
                &[0x40, 2, high, low],
            )
            .await?;
        }
        anyhow::Ok(client)
    };
    let finished = clients
        .into_iter()
        .map(publish)
        .collect::<JoinSet<_>>()
        .join_all()
        .await;
    let elapsed = started.elapsed();
    finished.into_iter().collect::<Result<Vec<_>>>()?;
    Ok(f64::from(METERS * u32::from(RECORDS_EACH)) / elapsed.as_secs_f64())
}

/// Writes the broker's files. The clients show the same certificate.
fn certificates(dir: &Path) -> Result<TlsConnector> {
    let mut root = CertificateParams::default();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    root.distinguished_name.push(DnType::CommonName, "root");
    let root = CertifiedIssuer::self_signed(root, KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)?;
    let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
    let certificate = CertificateParams::new(["broker".to_owned()])?.signed_by(&key, &root)?;
    for (name, pem) in [
        ("ca.pem", root.pem()),
        ("cert.pem", certificate.pem()),
        ("key.pem", key.serialize_pem()),
    ] {
        std::fs::write(dir.join(name), pem)?;
    }
    let mut roots = rustls::RootCertStore::empty();
    roots.add(root.der().clone())?;
    let config = rustls::ClientConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    )
    .with_safe_default_protocol_versions()?;
    Ok(Arc::new(
        config
            .with_root_certificates(roots)
            .with_client_auth_cert(vec![certificate.into()], key.into())?,
    )
    .into())
}

/// An MQTT 3.1.1 session that outlasts its connection.
async fn connect(connector: &TlsConnector, port: u16, name: &str) -> Result<TlsStream<TcpStream>> {
    let socket = TcpStream::connect(("127.0.0.1", port)).await?;
    socket.set_nodelay(true)?;
    let mut client = connector.connect("broker".try_into()?, socket).await?;
    exchange(
        &mut client,
        0x10,
        &[&text("MQTT")[..], &[4, 0, 0, 0], &text(name)].concat(),
        &[0x20, 2, 0, 0],
    )
    .await?;
    Ok(client)
}

/// Sends a packet of less than 128 bytes, and checks the answer.
async fn exchange(
    client: &mut TlsStream<TcpStream>,
    kind: u8,
    body: &[u8],
    expected: &[u8],
) -> Result<()> {
    client
        .write_all(&[&[kind, body.len() as u8], body].concat())
        .await?;
    let mut answer = vec![0; expected.len()];
    client.read_exact(&mut answer).await?;
    ensure!(answer == expected, "the broker answered {answer:?}");
    Ok(())
}

fn text(text: &str) -> Vec<u8> {
    [&[0, text.len() as u8], text.as_bytes()].concat()
}
