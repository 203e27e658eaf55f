//! Counts calls, and traces those of callers with a certificate.

use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use gridseal_api::time;
use gridseal_api::v1::Role;
use opentelemetry::KeyValue;
use opentelemetry::metrics::Counter;
use opentelemetry::trace::SpanKind;
use tonic::body::Body;
use tonic::{Code, Status};
use tower::Service;
use tower::layer::{LayerFn, layer_fn};

use super::connection::Caller;
use super::policy;
use crate::Node;
use crate::telemetry::{self, TRACE_PARENT, TraceSpan};

/// The gauges of every service.
pub(super) fn gauges(node: &Node) {
    let (holder, store) = (node.clone(), node.store().clone());
    telemetry::gauge(
        "gridseal.certificate.expiry.seconds",
        "Time until this service's certificates expire",
        move |gauge| {
            gauge.observe(
                holder
                    .identity()
                    .certificate
                    .expires_at
                    .saturating_sub(time::now()),
                &[],
            );
        },
    );
    telemetry::gauge(
        "gridseal.disk.full",
        "1 while new data is refused for want of room",
        move |gauge| {
            gauge.observe((!store.has_room()).into(), &[]);
        },
    );
}

pub(super) fn layer<S>(server: Role) -> LayerFn<impl Fn(S) -> Observe<S> + Clone> {
    let calls = telemetry::counter("gridseal.calls", "gRPC calls, by how their answer began");
    layer_fn(move |inner| Observe {
        server,
        calls: calls.clone(),
        inner,
    })
}

#[derive(Clone)]
pub(super) struct Observe<S> {
    server: Role,
    calls: Counter<u64>,
    inner: S,
}

impl<S> Service<http::Request<Body>> for Observe<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>>,
    S::Future: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        // A caller must not be able to invent labels.
        let path = Some(request.uri().path()).filter(|path| policy::is_known(self.server, path));
        let method = path
            .map_or("unknown", |path| path.trim_start_matches('/'))
            .to_owned();
        let span = request
            .extensions()
            .get::<Caller>()
            .and_then(Caller::peer)
            .map(|_| {
                let parent = request
                    .headers()
                    .get(TRACE_PARENT)
                    .and_then(|header| header.to_str().ok());
                TraceSpan::start(method.clone(), SpanKind::Server, parent.unwrap_or_default())
            });
        let (calls, response) = (self.calls.clone(), self.inner.call(request));
        Box::pin(async move {
            let response = response.await?;
            let code = Status::from_header_map(response.headers())
                .map_or(Code::Ok, |status| status.code());
            span.inspect(|span| span.set("rpc.grpc.status_code", code as i64));
            calls.add(
                1,
                &[
                    KeyValue::new("method", method),
                    KeyValue::new("code", format!("{code:?}")),
                ],
            );
            Ok(response)
        })
    }
}
