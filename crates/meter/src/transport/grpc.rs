//! Frames as gRPC calls, and the stream on which the station says when to poll.

use std::future::pending;
use std::time::Duration;

use anyhow::{Context, Result};
use gridseal_api::v1::meter_service_client::MeterServiceClient;
use gridseal_api::v1::{ExchangeRequest, SubscribeRequest, SubscribeResponse};
use gridseal_client::{Dialer, Target};
use gridseal_protocol::frame::FrameKind;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use super::{Ends, Heard};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// A station says something on the stream every 10 seconds.
const LONGEST_SILENCE: Duration = Duration::from_secs(20);
/// After a failure to subscribe, in case something on the way lets calls through but not streams.
/// It doubles from [`CALL_TIMEOUT`] up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

pub(super) async fn carry(mut ends: Ends, address: String, dialer: Dialer, subscribes: bool) {
    let mut station = Station {
        dialer,
        target: Target {
            address,
            role: None,
            name: None,
        },
        connection: None,
        subscribe_from: subscribes.then(Instant::now),
        pause: CALL_TIMEOUT,
    };
    let mut was_subscribed = false;
    loop {
        let heard = tokio::select! {
            frame = ends.outgoing.recv() => {
                let Some(frame) = frame else { return };
                let answer = station.exchange(frame).await.transpose();
                answer.map(|answer| answer.map_or_else(Heard::Trouble, Heard::Frame))
            }
            is_nudge = station.next_word() => is_nudge.then_some(Heard::Nudge),
        };
        // This goes first, since it decides what follows an ack.
        let is_subscribed = station.is_subscribed();
        let has_changed = std::mem::replace(&mut was_subscribed, is_subscribed) != is_subscribed;
        let change = has_changed.then_some(Heard::Subscribed(is_subscribed));
        for heard in [change, heard].into_iter().flatten() {
            let _ = ends.incoming.send(heard).await;
        }
    }
}

struct Station {
    dialer: Dialer,
    target: Target,
    connection: Option<Connection>,
    /// `None` for never.
    subscribe_from: Option<Instant>,
    /// What follows the next failure to subscribe.
    pause: Duration,
}

impl Station {
    /// A refusal is no answer, just as on the radio. The connection is kept unless it failed.
    async fn exchange(&mut self, frame: Vec<u8>) -> Result<Option<Vec<u8>>> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => Connection::new(self.dialer.connect(&self.target).await?),
        };
        let is_record = FrameKind::of(&frame) == Some(FrameKind::Record);
        let subscribes = connection.is_offered
            && connection.stream.is_none()
            && is_record
            && self
                .subscribe_from
                .is_some_and(|from| from <= Instant::now());
        let call = async {
            match subscribes {
                true => connection.subscribe(frame).await,
                false => connection.exchange(frame).await,
            }
        };
        let station = &self.target;
        let answer = match timeout(CALL_TIMEOUT, call).await {
            Ok(Err(status)) if status.code() == Code::Unauthenticated => Ok(None),
            Ok(answer) => answer
                .map(Some)
                .with_context(|| format!("cannot talk to {station}")),
            Err(late) => Err(late).with_context(|| format!("{station} does not answer")),
        };
        if answer.is_ok() {
            connection.needs_record = is_record && connection.is_offered;
            self.connection = Some(connection);
        } else if subscribes {
            self.subscribe_from = Some(Instant::now() + self.pause);
            self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        }
        answer
    }

    fn is_subscribed(&self) -> bool {
        self.connection
            .as_ref()
            .is_some_and(|it| it.stream.is_some())
    }

    /// Waits for a message on the stream or for its end, or for the time to open one. Says
    /// whether the meter should now send a record.
    async fn next_word(&mut self) -> bool {
        let Some(connection) = &mut self.connection else {
            return pending().await;
        };
        let Some(stream) = &mut connection.stream else {
            match self.subscribe_from.filter(|_| connection.needs_record) {
                Some(from) => sleep_until(from).await,
                None => pending().await,
            }
            connection.needs_record = false;
            return true;
        };
        let word = timeout_at(connection.heard_at + LONGEST_SILENCE, stream.message()).await;
        if let Ok(Ok(Some(word))) = word {
            (connection.heard_at, self.pause) = (Instant::now(), CALL_TIMEOUT);
            return word.nudge;
        }
        self.connection = None;
        false
    }
}

struct Connection {
    client: MeterServiceClient<Channel>,
    /// The last answer offered a subscription. A station that has none would refuse the record.
    is_offered: bool,
    /// That offer came with an ack, so no record may follow for a long time unless one is called for.
    needs_record: bool,
    stream: Option<Streaming<SubscribeResponse>>,
    /// When the stream last brought a message.
    heard_at: Instant,
}

impl Connection {
    fn new(channel: Channel) -> Self {
        Self {
            client: MeterServiceClient::new(channel).max_decoding_message_size(1024),
            is_offered: false,
            needs_record: false,
            stream: None,
            heard_at: Instant::now(),
        }
    }

    async fn exchange(&mut self, frame: Vec<u8>) -> Result<Vec<u8>, Status> {
        let answer = self
            .client
            .exchange(ExchangeRequest { frame })
            .await?
            .into_inner();
        self.is_offered = answer.offers_subscription;
        Ok(answer.frame)
    }

    async fn subscribe(&mut self, frame: Vec<u8>) -> Result<Vec<u8>, Status> {
        self.is_offered = false;
        let mut stream = self
            .client
            .subscribe(SubscribeRequest { frame })
            .await?
            .into_inner();
        let first = stream.message().await?;
        let first = first.ok_or_else(|| Status::unavailable("the stream ended at once"))?;
        (self.stream, self.heard_at) = (Some(stream), Instant::now());
        Ok(first.frame)
    }
}
