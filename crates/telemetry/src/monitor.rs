//! The plain port. Probes and scrapers have no client certificate, so they do not share the API's.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::Telemetry;

const MAX_CONNECTIONS: usize = 64;
/// For a whole connection, which carries one request.
const DEADLINE: Duration = Duration::from_secs(10);

impl Telemetry {
    /// Serves `/healthz`, `/readyz` and `/metrics` until the process ends.
    pub async fn monitor(
        &self,
        address: SocketAddr,
        is_ready: impl Fn() -> bool + Clone + Send + Sync + 'static,
    ) -> io::Result<()> {
        let (listener, prometheus) = (TcpListener::bind(address).await?, self.prometheus.clone());
        let metrics = move || async move {
            let text = prometheus::TextEncoder.encode_to_string(&prometheus.gather());
            text.map(|text| ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
                .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        };
        let readiness = move || async move {
            if is_ready() {
                Ok("ok\n")
            } else {
                Err((StatusCode::SERVICE_UNAVAILABLE, "not serving\n"))
            }
        };
        let routes = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics));

        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        tokio::spawn(async move {
            while let Ok(permit) = room.clone().acquire_owned().await {
                let Ok((socket, _)) = listener.accept().await else {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let connection = http1::Builder::new().keep_alive(false).serve_connection(
                    TokioIo::new(socket),
                    TowerToHyperService::new(routes.clone()),
                );
                tokio::spawn(async move {
                    (tokio::time::timeout(DEADLINE, connection).await, permit).0
                });
            }
        });
        Ok(())
    }
}
