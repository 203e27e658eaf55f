//! Following command results. A command expires without any write at the provider, and a late word
//! from its meter replaces that. So there is no stream: the list is compared with what was passed on.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::StreamExt;
use gridseal_api::v1::{Command, ListCommandsRequest};
use sha2::{Digest, Sha256};

use super::Sink;
use super::message::Message;
use super::session::Session;
use super::state::Results;
use crate::pages;

const AT_ONCE: usize = 1000;
const MIN_PAUSE: Duration = Duration::from_secs(1);
/// A pause is this many times as long as the listing before it, which bounds the provider's load.
const REST: u32 = 10;

pub(super) async fn follow(session: &Session<'_, impl Sink>) -> Result<()> {
    loop {
        let listing = compare(session, true).await?;
        tokio::time::sleep(MIN_PAUSE.max(listing * REST)).await;
    }
}

/// Takes the present results as passed on.
pub(super) async fn pass_over(session: &Session<'_, impl Sink>) -> Result<()> {
    compare(session, false).await.map(drop)
}

/// Returns how long the provider took.
async fn compare(session: &Session<'_, impl Sink>, passes_on: bool) -> Result<Duration> {
    let (known, mut digests) = (session.state.results.get().digests, Vec::new());
    let (began, mut delivering) = (Instant::now(), Duration::ZERO);
    let commands = pages::commands(session.channel.clone(), ListCommandsRequest::default());
    let mut commands = commands.ready_chunks(AT_ONCE);
    while let Some(page) = commands.next().await {
        let mut messages = Vec::new();
        for command in page {
            let command = command?;
            if command.is_open() {
                continue;
            }
            let digest = digest(&command);
            digests.push(digest);
            if passes_on && known.binary_search(&digest).is_err() {
                messages.push(Message::result(session.provider, &command));
            }
        }
        if !messages.is_empty() {
            let handed_over = Instant::now();
            session.sink.deliver(&messages).await;
            delivering += handed_over.elapsed();
        }
    }
    let listing = began.elapsed().saturating_sub(delivering);
    digests.sort_unstable();
    session.state.results.set(Results { digests })?;
    Ok(listing)
}

fn digest(command: &Command) -> u64 {
    let hash = Sha256::new()
        .chain_update(command.number.to_be_bytes())
        .chain_update(command.state.to_be_bytes())
        .chain_update(&command.meter)
        .finalize();
    u64::from_be_bytes(std::array::from_fn(|index| hash[index]))
}
