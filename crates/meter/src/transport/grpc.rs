//! Frames as gRPC calls.

use std::time::Duration;

use anyhow::{Context, Result};
use gridseal_api::v1::meter_service_client::MeterServiceClient;
use gridseal_api::v1::{ExchangeRequest, Trust};
use gridseal_client::{Dialer, Target};
use tonic::Code;
use tonic::transport::Channel;

use super::{Ends, Heard};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn carry(mut ends: Ends, address: String, trust: Trust) {
    let dialer = Dialer::trusting_any(trust.roots()).ignoring_expiry();
    let (station, mut connection) = (
        Target {
            address,
            role: None,
            name: None,
        },
        None,
    );
    while let Some(frame) = ends.outgoing.recv().await {
        if let Some(answer) = exchange(&dialer, &station, &mut connection, frame)
            .await
            .transpose()
        {
            let _ = ends
                .incoming
                .send(answer.map_or_else(Heard::Trouble, Heard::Frame))
                .await;
        }
    }
}

/// A refusal is no answer, just as on the radio. The connection is kept unless it failed.
async fn exchange(
    dialer: &Dialer,
    station: &Target,
    connection: &mut Option<Channel>,
    frame: Vec<u8>,
) -> Result<Option<Vec<u8>>> {
    let channel = match connection.take() {
        Some(channel) => channel,
        None => dialer.connect(station).await?,
    };
    let mut client = MeterServiceClient::new(channel.clone()).max_decoding_message_size(1024);
    let called =
        tokio::time::timeout(CALL_TIMEOUT, client.exchange(ExchangeRequest { frame })).await;
    let answer = match called.with_context(|| format!("{station} does not answer"))? {
        Err(status) if status.code() == Code::Unauthenticated => None,
        answer => Some(
            answer
                .with_context(|| format!("cannot talk to {station}"))?
                .into_inner()
                .frame,
        ),
    };
    *connection = Some(channel);
    Ok(answer)
}
