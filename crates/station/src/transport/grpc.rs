//! Meters' frames over gRPC, one to a call, and the streams on which meters are nudged.

use std::sync::Arc;

use gridseal_api::Error;
use gridseal_api::v1::meter_service_server::{MeterService, MeterServiceServer};
use gridseal_api::v1::{ExchangeRequest, ExchangeResponse, SubscribeRequest, SubscribeResponse};
use gridseal_protocol::Handle;
use gridseal_runtime::server::{Reply, Vouched};
use gridseal_runtime::{Node, ResponseStream};
use tokio::sync::oneshot;
use tonic::{Request, Response};

use crate::meters::{Answer, Meters, Way};

const MAX_REQUEST: usize = 1024;

pub(crate) fn server(
    node: &Node,
    meters: &Arc<Meters>,
) -> MeterServiceServer<impl MeterService + use<>> {
    let (node, meters) = (node.clone(), meters.clone());
    MeterServiceServer::new(Frames { node, meters }).max_decoding_message_size(MAX_REQUEST)
}

struct Frames {
    node: Node,
    meters: Arc<Meters>,
}

impl Frames {
    /// Also gives the meter, if `frame` proves which it is.
    async fn answer(&self, frame: &[u8]) -> Result<(Vec<u8>, Option<Handle>), Error> {
        let (sender, answered) = oneshot::channel();
        let answer = Answer::new(Way::Grpc, move |frame, meter| {
            drop(sender.send((frame, meter)))
        });
        self.meters.receive(frame, answer);
        answered
            .await
            .map_err(|_| Error::Unauthenticated("refused".into()))
    }
}

#[tonic::async_trait]
impl MeterService for Frames {
    type SubscribeStream = ResponseStream<SubscribeResponse>;

    async fn exchange(&self, request: Request<ExchangeRequest>) -> Reply<ExchangeResponse> {
        let (frame, _) = self.answer(&request.get_ref().frame).await?;
        Ok(Response::new(ExchangeResponse {
            frame,
            offers_subscription: self.meters.has_room_to_subscribe(),
        }))
    }

    async fn subscribe(&self, request: Request<SubscribeRequest>) -> Reply<Self::SubscribeStream> {
        let (frame, meter) = self.answer(&request.get_ref().frame).await?;
        let mut subscription = meter.and_then(|meter| self.meters.subscribe(meter));
        let is_subscribed = subscription.is_some();
        let mut response = Response::new(self.node.stream(|outlet| async move {
            outlet
                .send(SubscribeResponse {
                    frame,
                    nudge: false,
                })
                .await?;
            while let Some(subscription) = &mut subscription
                && let Some(nudge) = subscription.next().await
            {
                let frame = Vec::new();
                outlet.send(SubscribeResponse { frame, nudge }).await?;
            }
            Ok(())
        }));
        if is_subscribed {
            response.extensions_mut().insert(Vouched);
        }
        Ok(response)
    }
}
