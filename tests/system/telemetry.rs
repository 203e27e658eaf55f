//! Traces over OTLP, and the plain port.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::routing::post;
use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;
use tokio_rustls::rustls;
use tonic::transport::server::TcpIncoming;

use crate::support::{PATIENCE, System, eventually, free_address, http};

/// The spans that have come, each with its service's name.
#[derive(Clone, Default)]
struct Receiver(Arc<Mutex<Vec<(String, Span)>>>);

impl Receiver {
    fn note_spans(&self, request: ExportTraceServiceRequest) {
        for spans in request.resource_spans {
            let name = spans
                .resource
                .unwrap()
                .attributes
                .into_iter()
                .find(|attribute| attribute.key == "service.name");
            let Some(Value::StringValue(service)) = name.unwrap().value.unwrap().value else {
                panic!("a service without a name")
            };
            self.0.lock().unwrap().extend(
                spans
                    .scope_spans
                    .into_iter()
                    .flat_map(|scope| scope.spans)
                    .map(|span| (service.clone(), span)),
            );
        }
    }

    /// Whether some span at the provider has an unbroken line of parents back to a meter's record.
    fn has_whole_trace(&self) -> bool {
        let spans = self.0.lock().unwrap();
        let parent = |(_, child): &&(String, Span)| {
            spans.iter().find(|(_, span)| {
                span.span_id == child.parent_span_id && span.trace_id == child.trace_id
            })
        };
        let line = |leaf| {
            std::iter::successors(Some(leaf), parent)
                .map(|(service, span)| format!("{service}: {}", span.name))
                .collect::<Vec<_>>()
        };
        let whole = [
            "gridseal-provider: store batch",
            "gridseal-aggregator: forward batch",
            "gridseal-aggregator: take batch",
            "north: forward batch",
            "north: take records",
        ];
        // A batch that meets a directory that lags is forwarded twice.
        spans.iter().any(|leaf| {
            let mut line = line(leaf);
            line.dedup();
            line == whole
        })
    }
}

#[tonic::async_trait]
impl TraceService for Receiver {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> tonic::Result<tonic::Response<ExportTraceServiceResponse>> {
        self.note_spans(request.into_inner());
        Ok(tonic::Response::new(ExportTraceServiceResponse::default()))
    }
}

fn traced_system(listener: &TcpListener, more: &[(&str, &str)]) -> System {
    let (mut system, endpoint) = (
        System::planned(),
        format!("http://{}", listener.local_addr().unwrap()),
    );
    let variables = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &endpoint[..]),
        ("OTEL_BSP_SCHEDULE_DELAY", "100"),
        ("gateway/OTEL_SERVICE_NAME", "north"),
    ];
    system.cluster.environment.extend(
        variables
            .iter()
            .chain(more)
            .map(|(name, value)| (name.to_string(), value.to_string())),
    );
    system
}

#[tokio::test]
async fn a_trace_over_grpc_follows_a_reading_from_gateway_to_provider_across_a_restart() {
    let (listener, receiver) = (
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
        Receiver::default(),
    );
    let mut system = traced_system(
        &listener,
        &[
            ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
            ("OTEL_METRICS_EXPORTER", "none"),
        ],
    );
    tokio::spawn(tonic::transport::Server::builder().serve_with_incoming(
        TraceServiceServer::new(receiver.clone()),
        TcpIncoming::from(listener),
    ));
    system.cluster.start().await.unwrap();
    system.stop("aggregator").await;
    system
        .meter("secret-name", "")
        .await
        .send(0..3, "")
        .succeeds()
        .await;
    system.stop("gateway").await;
    system.launch("gateway").await;
    system.launch("aggregator").await;
    eventually("the trace is whole", async || receiver.has_whole_trace()).await;
    assert!(!format!("{:?}", receiver.0.lock().unwrap()).contains("secret-name"));
}

#[tokio::test]
async fn traces_and_metrics_go_over_http_by_default() {
    let (listener, receiver) = (
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
        Receiver::default(),
    );
    let mut system = traced_system(&listener, &[("OTEL_METRIC_EXPORT_INTERVAL", "200")]);
    let names = Arc::new(Mutex::new(BTreeSet::new()));
    let (spans, metrics) = (receiver.clone(), names.clone());
    let take_metrics = move |body: Bytes| async move {
        let scopes = ExportMetricsServiceRequest::decode(body)
            .unwrap()
            .resource_metrics
            .into_iter()
            .flat_map(|resource| resource.scope_metrics);
        metrics.lock().unwrap().extend(
            scopes
                .flat_map(|scope| scope.metrics)
                .map(|metric| metric.name),
        );
    };
    let take_spans =
        move |body: Bytes| async move { spans.note_spans(Message::decode(body).unwrap()) };
    tokio::spawn(
        axum::serve(
            listener,
            axum::Router::new()
                .route("/v1/traces", post(take_spans))
                .route("/v1/metrics", post(take_metrics)),
        )
        .into_future(),
    );
    system.cluster.start().await.unwrap();
    system.meter("m", "").await.send(0..3, "").succeeds().await;
    eventually("the trace is whole", async || receiver.has_whole_trace()).await;
    eventually("metrics come", async || {
        ["gridseal.handshakes", "gridseal.readings"]
            .iter()
            .all(|name| names.lock().unwrap().contains(*name))
    })
    .await;
}

#[tokio::test]
async fn a_collector_may_have_a_certificate_of_a_private_ca() {
    let mut root = rcgen::CertificateParams::default();
    root.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let root =
        rcgen::CertifiedIssuer::self_signed(root, rcgen::KeyPair::generate().unwrap()).unwrap();
    let (key, own) = (
        rcgen::KeyPair::generate().unwrap(),
        rcgen::CertificateParams::new(["127.0.0.1".into()]),
    );
    let chain = vec![own.unwrap().signed_by(&key, &root).unwrap().der().clone()];
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut tls = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(chain, key.serialize_der().try_into().unwrap())
        .unwrap();
    tls.alpn_protocols = vec!["h2".into(), "http/1.1".into()];
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(tls));

    for (protocol, scheme, opening) in [
        ("http/protobuf", "https://", b"POST"),
        ("grpc", "", b"PRI "),
    ] {
        let (mut system, listener) = (
            System::planned(),
            TcpListener::bind("127.0.0.1:0").await.unwrap(),
        );
        std::fs::write(system.path("root.pem"), root.pem()).unwrap();
        let variables = [
            (
                "EXPORTER_OTLP_ENDPOINT",
                format!("{scheme}{}", listener.local_addr().unwrap()),
            ),
            (
                "EXPORTER_OTLP_CERTIFICATE",
                system.path("root.pem").display().to_string(),
            ),
            ("EXPORTER_OTLP_PROTOCOL", protocol.into()),
            ("METRIC_EXPORT_INTERVAL", "100".into()),
        ];
        system.cluster.environment = variables
            .map(|(name, value)| (format!("OTEL_{name}"), value))
            .into();
        system.launch("ca").await;
        let first_request = async {
            let mut caller = acceptor.accept(listener.accept().await?.0).await?;
            caller.read_u32().await
        };
        let said = tokio::time::timeout(PATIENCE, first_request).await.unwrap();
        assert_eq!(&said.unwrap().to_be_bytes(), opening);
    }
}

#[tokio::test]
async fn the_plain_port_has_probes_and_metrics_that_name_no_meter() {
    let (mut system, monitor) = (System::planned(), free_address().to_string());
    system
        .cluster
        .environment
        .push(("gateway/GRIDSEAL_MONITOR_LISTEN".into(), monitor.clone()));
    system.cluster.start().await.unwrap();
    system.stop("aggregator").await;
    // A slow answer must not bring about a second handshake.
    let meter = system.meter("secret-name", "--suite laka").await;
    let _agent = meter.send(0..3, "--retry-after 3s").spawn();
    std::net::UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .send_to(b"noise", system.cluster.address("gateway").unwrap())
        .unwrap();

    for path in ["/healthz", "/readyz"] {
        assert_eq!(http::get(&monitor, path).await.0, 200);
    }
    let value = async |name: &str, labels: &[&str]| {
        let text = http::get(&monitor, "/metrics").await.1;
        assert!(!text.contains("secret-name"));
        let line = text.lines().find(|line| {
            line.split(['{', ' ']).next() == Some(name)
                && labels.iter().all(|label| line.contains(label))
        });
        line.map_or(-1.0, |line| {
            line.rsplit(' ').next().unwrap().parse().unwrap()
        })
    };
    let handshakes = async || {
        let labels = [r#"suite="laka""#, r#"outcome="authenticated""#];
        value("gridseal_handshakes_total", &labels).await
    };
    eventually("a handshake and a record are answered", async || {
        let labels = ["MeterService/Exchange", r#"code="Ok""#];
        value("gridseal_calls_total", &labels).await >= 2.0 && handshakes().await > 0.0
    })
    .await;
    assert_eq!(handshakes().await, 1.0);
    assert_eq!(value("gridseal_sessions", &[]).await, 1.0);
    assert_eq!(
        value("gridseal_link_up", &[r#"upstream="aggregator""#]).await,
        0.0
    );
    assert_eq!(value("gridseal_disk_full", &[]).await, 0.0);
    assert!(value("gridseal_outbox_bytes", &[r#"state="waiting""#]).await > 0.0);
    assert!(value("gridseal_certificate_expiry_seconds", &[]).await > 360.0 * 86_400.0);

    eventually("the noise is counted", async || {
        value("gridseal_refusals_total", &[r#"reason="malformed""#]).await == 1.0
    })
    .await;
    eventually("the backlog ages", async || {
        value("gridseal_outbox_age_seconds", &[]).await >= 1.0
    })
    .await;
}
