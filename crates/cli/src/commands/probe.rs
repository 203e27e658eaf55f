//! A health check for images that have no HTTP client.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gridseal_client::keep_trying;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// What each service was given as --monitor-listen
    #[arg(default_value = "127.0.0.1:9400", value_name = "HOST:PORT")]
    addresses: Vec<String>,
    /// For how long to wait for each to become ready
    #[arg(long, default_value = "0s", value_parser = humantime::parse_duration, value_name = "DURATION")]
    wait: Duration,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    for address in &options.addresses {
        gridseal_api::names::host_of(address)?;
        let attempt = || async {
            tokio::time::timeout(ANSWER_TIMEOUT, ask(address))
                .await
                .ok()
                .context("it does not answer")?
        };
        keep_trying(options.wait, attempt)
            .await
            .with_context(|| format!("{address} is not ready"))?;
        eprintln!("{address} is ready");
    }
    Ok(())
}

async fn ask(address: &str) -> Result<()> {
    let mut socket = TcpStream::connect(address).await?;
    let request = format!("GET /readyz HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n");
    socket.write_all(request.as_bytes()).await?;
    let mut start = [0; "HTTP/1.1 200".len()];
    socket
        .read_exact(&mut start)
        .await
        .context("it does not speak plain HTTP")?;
    ensure!(
        &start == b"HTTP/1.1 200",
        "it answers {}",
        start.escape_ascii()
    );
    Ok(())
}
