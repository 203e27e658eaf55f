//! Following alarms, whose stream reaches back as far as the provider keeps them.

use anyhow::{Result, bail};
use futures_util::{StreamExt, TryStreamExt};
use gridseal_api::v1::alarm_service_client::AlarmServiceClient;
use gridseal_api::v1::{ListAlarmsRequest, WatchAlarmsRequest};
use tonic::transport::Channel;

use super::Sink;
use super::message::Message;
use super::session::Session;
use crate::pages;

const AT_ONCE: usize = 1000;

/// The sequence number of the last alarm, or 0.
pub(super) async fn newest(provider: &Channel) -> Result<u64> {
    let mut alarms = pages::alarms(provider.clone(), ListAlarmsRequest::default());
    Ok(alarms.try_next().await?.map_or(0, |alarm| alarm.sequence))
}

pub(super) async fn follow(session: &Session<'_, impl Sink>) -> Result<()> {
    let kept = &session.state.cursor;
    // A restored provider whose clock is behind gives out lower numbers than it did.
    let after = Some(newest(&session.channel).await?.min(kept.get().alarms));
    let mut client = AlarmServiceClient::new(session.channel.clone());
    let live = client.watch_alarms(WatchAlarmsRequest { after }).await?;
    let mut live = live.into_inner().ready_chunks(AT_ONCE);
    while let Some(waiting) = live.next().await {
        let (mut messages, mut reached) = (Vec::new(), 0);
        for news in waiting {
            let alarm = news?.alarm.unwrap_or_default();
            messages.push(Message::alarm(session.provider, &alarm));
            reached = alarm.sequence;
        }
        session.sink.deliver(&messages).await;
        kept.update(|cursor| cursor.alarms = reached)?;
    }
    bail!("the stream ended")
}
