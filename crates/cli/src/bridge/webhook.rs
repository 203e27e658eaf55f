//! Posting batches to a URL, signed as <https://www.standardwebhooks.com> says.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use gridseal_api::time;
use gridseal_process::Backoff;
use hmac::{Hmac, KeyInit, Mac};
use reqwest::header::CONTENT_TYPE;
use reqwest::redirect::Policy;
use reqwest::{Client, StatusCode};
use serde_json::json;
use sha2::Sha256;
use tokio::sync::Mutex;

use super::destination::{Destination, TlsOptions, read_secret};
use super::health::{Health, Side};
use super::message::Message;
use super::{Bridge, Sink};
use crate::output;

const TIMEOUT: Duration = Duration::from_secs(30);
const MIN_KEY_BYTES: usize = 24;

#[derive(clap::Args)]
#[group(id = "webhook")]
pub(crate) struct Options {
    /// Where to post: https://HOST/PATH, or http:// without TLS
    #[arg(long, value_name = "URL")]
    url: String,
    /// The key that signs each request: a line whsec_..., such as `gridseal secrets --webhook` writes
    #[arg(long, value_name = "FILE")]
    signing_key_file: PathBuf,
    /// The most messages in one request
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u16).range(1..=10_000), value_name = "N")]
    batch_size: u16,
    #[command(flatten)]
    tls: TlsOptions,
}

struct Webhook<'a> {
    options: Options,
    destination: Destination,
    health: &'a Health,
    /// Locked for a whole batch, so that the receiver gets one request at a time.
    client: Mutex<Option<Client>>,
}

pub(super) async fn run(options: Options, bridge: &Bridge) -> Result<()> {
    let webhook = Webhook {
        destination: Destination::parse(&options.url, "http", options.tls.clone())?,
        options,
        health: &bridge.health,
        client: Mutex::default(),
    };
    // A wrong file is better told now than with the first reading.
    webhook.signer()?;
    webhook.new_client()?;
    bridge.feed(&webhook).await
}

impl Sink for Webhook<'_> {
    async fn deliver(&self, messages: &[Message]) {
        for batch in messages.chunks(self.options.batch_size.into()) {
            let mut client = self.client.lock().await;
            let id = format!("msg_{}", hex::encode(rand::random::<[u8; 16]>()));
            let body = json!({
                "type": "batch",
                "timestamp": output::time(time::timestamp(time::now())),
                "data": Vec::from_iter(batch.iter().map(|message| &message.json)),
            });
            let body = body.to_string();
            let mut backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(60));
            while let Err(error) = self.post(&mut client, &id, &body).await {
                let origin = self.destination.url.origin().ascii_serialization();
                let error = error.context(format!("cannot post to {origin}"));
                self.health.note_failure(Side::Sink, &error);
                backoff.pause().await;
            }
            self.health.note_success(Side::Sink);
        }
    }
}

impl Webhook<'_> {
    fn signer(&self) -> Result<Hmac<Sha256>> {
        let path = &self.options.signing_key_file;
        let text = read_secret(path)?;
        // Hex is valid base64 too, so without the prefix a receiver could take it for another key.
        let key = text
            .strip_prefix(b"whsec_")
            .and_then(|key| BASE64_STANDARD.decode(key).ok());
        let key = key.filter(|key| key.len() >= MIN_KEY_BYTES);
        key.and_then(|key| Hmac::new_from_slice(&key).ok())
            .with_context(|| {
                format!(
                    "{} must hold whsec_ and {MIN_KEY_BYTES} bytes or more in base64; `gridseal secrets --webhook` writes such a key",
                    path.display()
                )
            })
    }

    fn new_client(&self) -> Result<Client> {
        let builder = Client::builder()
            .user_agent(concat!("gridseal/", env!("CARGO_PKG_VERSION")))
            .redirect(Policy::none())
            .no_proxy()
            .timeout(TIMEOUT);
        let builder = match self.destination.tls()? {
            Some(config) => builder.tls_backend_preconfigured(config),
            // Otherwise it would want the system's roots, which an image may lack.
            None => builder.tls_certs_only([]),
        };
        Ok(builder.build()?)
    }

    /// `kept` has the client of the last request, if that succeeded.
    async fn post(&self, kept: &mut Option<Client>, id: &str, body: &str) -> Result<()> {
        let client = kept.take().map_or_else(|| self.new_client(), Ok)?;
        let now = time::now();
        let signed = self.signer()?.chain_update(format!("{id}.{now}.{body}"));
        let signature = BASE64_STANDARD.encode(signed.finalize().into_bytes());
        let request = client
            .post(self.destination.url.clone())
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", now)
            .header("webhook-signature", format!("v1,{signature}"))
            .body(body.to_owned());
        let response = request
            .send()
            .await
            .map_err(|error| anyhow!(anyhow!(error.without_url()).root_cause().to_string()))?;
        let status = response.status();
        let advice = match status {
            StatusCode::PAYLOAD_TOO_LARGE => "; lower --batch-size",
            status if status.is_redirection() => "; redirects are not followed, so change --url",
            _ => "",
        };
        ensure!(status.is_success(), "it answered {status}{advice}");
        *kept = Some(client);
        Ok(())
    }
}
