//! Meters' frames over gRPC, one to a call.

use std::sync::Arc;

use gridseal_api::Error;
use gridseal_api::v1::meter_service_server::{MeterService, MeterServiceServer};
use gridseal_api::v1::{ExchangeRequest, ExchangeResponse};
use gridseal_runtime::server::Reply;
use tokio::sync::oneshot;
use tonic::{Request, Response};

use crate::meters::Meters;

const MAX_REQUEST: usize = 1024;

pub(crate) fn server(meters: &Arc<Meters>) -> MeterServiceServer<impl MeterService> {
    MeterServiceServer::new(Exchange(meters.clone())).max_decoding_message_size(MAX_REQUEST)
}

struct Exchange(Arc<Meters>);

#[tonic::async_trait]
impl MeterService for Exchange {
    async fn exchange(&self, request: Request<ExchangeRequest>) -> Reply<ExchangeResponse> {
        let (answer, answered) = oneshot::channel();
        self.0.receive(
            &request.get_ref().frame,
            Box::new(move |frame| drop(answer.send(frame))),
        );
        let frame = answered
            .await
            .map_err(|_| Error::Unauthenticated("refused".into()))?;
        Ok(Response::new(ExchangeResponse { frame }))
    }
}
