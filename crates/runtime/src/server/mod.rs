//! Serving gRPC: TLS, then authorization, then limits, then the service.

mod authorize;
mod connection;
mod limits;
mod listener;
mod observe;
mod policy;
mod tls;

use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use gridseal_api::Error;
use gridseal_api::v1::operations_service_server::OperationsServiceServer;
use gridseal_client::Peer;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic_health::ServingStatus;

use self::connection::Caller;
pub use self::limits::Vouched;
pub use self::listener::{Listener, bind_error};
use crate::{Node, Operations};

/// The largest request of a call that needs no certificate.
pub const MAX_OPEN_REQUEST: usize = 16 << 10;
/// The largest message that can carry a revocation list.
pub const MAX_LIST_MESSAGE: usize = 20 << 20;

/// What a gRPC method returns.
pub type Reply<T> = Result<tonic::Response<T>, tonic::Status>;

/// Both the silence before a ping and the wait for its answer, which a slow caller sends only after
/// all that it has queued.
const KEEPALIVE: Duration = Duration::from_secs(60);
const MAX_STREAMS_PER_CONNECTION: u32 = 256;
/// For how long calls under way may go on once the service is told to stop.
const DRAIN: Duration = Duration::from_secs(3);

/// Serves `routes`, with health, reflection, the audit log and `operations`, until the service stops.
pub async fn serve(
    node: &Node,
    listener: Listener,
    routes: Routes,
    operations: Operations,
) -> Result<()> {
    let (reporter, health) = tonic_health::server::health_reporter();
    for service in policy::services(node.identity().role()) {
        reporter
            .set_service_status(service, ServingStatus::Serving)
            .await;
    }
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(gridseal_api::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let served = |mut builder: tonic_reflection::server::Builder<'static>| {
        for service in policy::services(node.identity().role()) {
            builder = builder.with_service_name(service);
        }
        builder
    };
    let routes = routes
        .add_service(OperationsServiceServer::new(operations))
        .add_service(crate::audit::server(node.store()))
        .add_service(health.max_decoding_message_size(MAX_OPEN_REQUEST))
        .add_service(served(reflection()).build_v1()?)
        .add_service(served(reflection()).build_v1alpha()?);

    let identity = node.identity();
    tracing::info!(service = %identity.certificate, address = %listener.address(), "serving");
    observe::gauges(node);
    let is_serving = listener.serving.clone();
    is_serving.store(true, Ordering::Relaxed);
    let serving = Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
        .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION)
        .layer(observe::layer(identity.role()))
        .layer(authorize::layer(node))
        .layer(limits::layer(listener.max_calls))
        .add_routes(routes)
        .serve_with_incoming_shutdown(listener.accept(node)?, node.shutdown().cancelled());
    let overdue = async {
        node.shutdown().cancelled().await;
        is_serving.store(false, Ordering::Relaxed);
        tokio::time::sleep(DRAIN).await;
    };
    let outcome = tokio::select! {
        served = serving => served.map_err(Into::into),
        failure = node.store().failed() => Err(failure.into()),
        () = overdue => Ok(()),
    };
    node.shutdown().cancel();
    tracing::info!(service = %identity.certificate, "stopped");
    outcome
}

/// Who made a call that needs a certificate.
pub fn caller<T>(request: &tonic::Request<T>) -> Result<Peer, Error> {
    let peer = request
        .extensions()
        .get::<Caller>()
        .and_then(|caller| caller.peer());
    peer.cloned().ok_or_else(policy::no_certificate)
}

/// A request, and the name under which the audit log knows its caller.
pub fn attributed<T>(request: tonic::Request<T>) -> Result<(String, T), Error> {
    Ok((caller(&request)?.to_string(), request.into_inner()))
}
