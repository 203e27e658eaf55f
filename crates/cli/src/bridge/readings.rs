//! Following the live stream of readings, and filling its gaps from the provider's store.

use anyhow::{Context, Result};
use futures_util::{FutureExt, StreamExt};
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{MeterReadings, ReplayReadingsRequest, VoidedRange, WatchReadingsRequest};
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::Sink;
use super::message::Message;
use super::session::Session;
use super::state::Replay;

/// How many of the stream's messages are passed on together, if so many are waiting.
const AT_ONCE: usize = 16;

/// The cursor at the end of the stream.
pub(super) async fn newest(provider: &Channel) -> Result<u64> {
    let mut client = ReadingServiceClient::new(provider.clone());
    let stream = client
        .watch_readings(WatchReadingsRequest::default())
        .await?;
    let first = stream.into_inner().message().await?;
    Ok(first.context("the stream ended")?.cursor)
}

pub(super) async fn follow(session: &Session<'_, impl Sink>) -> Result<()> {
    let end = newest(&session.channel).await?;
    if end < session.state.cursor.get().readings {
        tracing::info!(
            "the provider has gone back, as after a restore; catching up from its store"
        );
        skip_to(end, session)?;
    }
    loop {
        let is_left_behind = |status: &Status| status.code() == Code::FailedPrecondition;
        match stream(session).await {
            Err(error) if error.downcast_ref().is_some_and(is_left_behind) => {
                tracing::info!(
                    "the live stream does not reach back far enough; catching up from the provider's store"
                );
                skip_to(newest(&session.channel).await?, session)?;
            }
            outcome => return outcome,
        }
    }
}

/// Leaves all before `end` to a replay. One that is under way goes on, or a bridge that keeps
/// falling behind would never reach the last meters.
fn skip_to(end: u64, session: &Session<'_, impl Sink>) -> Result<()> {
    session.state.cursor.update(|cursor| {
        let after = cursor.readings.min(end);
        match cursor.replays.last_mut() {
            Some(waiting) if waiting.page_token.is_empty() => {
                waiting.after = waiting.after.min(after);
            }
            _ => cursor.replays.push(Replay {
                after,
                page_token: String::new(),
            }),
        }
        cursor.readings = end;
    })
}

/// A replay takes turns with the stream, so that a page never overtakes a correction to it.
async fn stream(session: &Session<'_, impl Sink>) -> Result<()> {
    let kept = &session.state.cursor;
    let request = WatchReadingsRequest {
        // With 0, the provider would not say that the stream has lost its beginning.
        after: Some(kept.get().readings.max(1)),
        meter: String::new(),
    };
    let mut client = ReadingServiceClient::new(session.channel.clone());
    let live = client.watch_readings(request).await?.into_inner();
    let mut live = live.ready_chunks(AT_ONCE);
    loop {
        let waiting = match kept.get().replays.into_iter().next() {
            Some(replay) => {
                replay_page(session, replay).await?;
                live.next().now_or_never().unwrap_or(Some(Vec::new()))
            }
            None => live.next().await,
        };
        let (mut meters, mut reached) = (Vec::new(), 0);
        for news in waiting.context("the stream ended")? {
            let news = news?;
            meters.extend(news.meters);
            reached = news.cursor;
        }
        if !meters.is_empty() {
            pass_on(session, &[], &meters).await?;
            kept.update(|cursor| cursor.readings = reached)?;
        }
    }
}

async fn replay_page(session: &Session<'_, impl Sink>, replay: Replay) -> Result<()> {
    let request = ReplayReadingsRequest {
        after: replay.after,
        page_token: replay.page_token,
    };
    let mut client = ReadingServiceClient::new(session.channel.clone());
    let page = client.replay_readings(request).await?.into_inner();
    pass_on(session, &page.voids, &page.meters).await?;
    let kept = &session.state.cursor;
    kept.update(|cursor| match page.next_page_token.is_empty() {
        true => drop(cursor.replays.remove(0)),
        false => cursor.replays[0].page_token = page.next_page_token,
    })?;
    if kept.get().replays.is_empty() {
        tracing::info!("caught up");
    }
    Ok(())
}

async fn pass_on(
    session: &Session<'_, impl Sink>,
    voids: &[VoidedRange],
    meters: &[MeterReadings],
) -> Result<()> {
    let Session { provider, sink, .. } = session;
    let mut messages = Vec::from_iter(voids.iter().map(|void| Message::void(provider, void)));
    for MeterReadings { meter, readings } in meters {
        let message = |reading| Message::reading(provider, meter, reading);
        messages.extend(readings.iter().map(message));
    }
    sink.deliver(&messages).await;
    let names = meters.iter().map(|run| run.meter.as_str());
    sink.note_use(&session.channel, names.collect()).await
}
