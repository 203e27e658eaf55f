//! Gets a service's metrics and spans out: over OTLP when the standard `OTEL_*` variables ask for
//! it, and on a plain HTTP port for Prometheus and for probes.

mod monitor;

use anyhow::{Context, Result};
use opentelemetry::{KeyValue, global};
use opentelemetry_otlp::{MetricExporter, SpanExporter, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tonic::transport::ClientTlsConfig;

/// The installed exporters.
pub struct Telemetry {
    prometheus: prometheus::Registry,
    metrics: SdkMeterProvider,
    traces: Option<SdkTracerProvider>,
}

enum Protocol {
    Grpc,
    Http,
}

impl Telemetry {
    /// Call it before any metric is made. `service_name` holds unless the variables give another.
    pub fn install(service_name: &str) -> Result<Self> {
        let mut resource = Resource::builder()
            .with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
        if variable("SERVICE_NAME").is_none()
            && !variable("RESOURCE_ATTRIBUTES").is_some_and(|list| list.contains("service.name="))
        {
            resource = resource.with_service_name(service_name.to_owned());
        }
        let (resource, tls) = (resource.build(), || {
            ClientTlsConfig::new().with_enabled_roots()
        });
        let unusable = "cannot export over OTLP; check the OTEL_* variables";

        let prometheus = prometheus::Registry::new();
        let scraped = opentelemetry_prometheus::exporter()
            .with_registry(prometheus.clone())
            .scope_info_enabled(false)
            .without_target_info();
        let mut metrics = SdkMeterProvider::builder()
            .with_resource(resource.clone())
            .with_reader(scraped.build()?);
        if let Some((protocol, is_tls)) = wanted("METRICS")? {
            let exporter = match protocol {
                Protocol::Grpc if is_tls => MetricExporter::builder()
                    .with_tonic()
                    .with_tls_config(tls())
                    .build(),
                Protocol::Grpc => MetricExporter::builder().with_tonic().build(),
                Protocol::Http => MetricExporter::builder().with_http().build(),
            };
            metrics = metrics.with_periodic_exporter(exporter.context(unusable)?);
        }
        let metrics = metrics.build();
        global::set_meter_provider(metrics.clone());

        let mut traces = None;
        if let Some((protocol, is_tls)) = wanted("TRACES")? {
            let exporter = match protocol {
                Protocol::Grpc if is_tls => SpanExporter::builder()
                    .with_tonic()
                    .with_tls_config(tls())
                    .build(),
                Protocol::Grpc => SpanExporter::builder().with_tonic().build(),
                Protocol::Http => SpanExporter::builder().with_http().build(),
            };
            let provider = SdkTracerProvider::builder()
                .with_resource(resource)
                .with_batch_exporter(exporter.context(unusable)?)
                .build();
            global::set_tracer_provider(traces.insert(provider).clone());
        }
        // Also without an exporter here, so that a trace passes through.
        global::set_text_map_propagator(TraceContextPropagator::new());
        Ok(Self {
            prometheus,
            metrics,
            traces,
        })
    }

    /// Sends what is still buffered.
    pub async fn finish(self) {
        let flush = move || {
            (
                self.traces.map(|traces| traces.shutdown()),
                self.metrics.shutdown(),
            )
        };
        let _ = tokio::task::spawn_blocking(flush).await;
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(format!("OTEL_{name}"))
        .ok()
        .filter(|value| !value.is_empty())
}

/// How to export `signal`, and whether over TLS. Nothing leaves unless an endpoint or an exporter is named.
fn wanted(signal: &str) -> Result<Option<(Protocol, bool)>> {
    let setting = |name: &str| {
        variable(&format!("EXPORTER_OTLP_{signal}_{name}"))
            .or_else(|| variable(&format!("EXPORTER_OTLP_{name}")))
    };
    let is_named = variable(&format!("{signal}_EXPORTER"))
        .map_or(setting("ENDPOINT").is_some(), |list| {
            list.split(',').any(|name| name.trim() == "otlp")
        });
    if !is_named || variable("SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"))
    {
        return Ok(None);
    }
    let protocol = match setting("PROTOCOL").as_deref() {
        None | Some("http/protobuf") => Protocol::Http,
        Some("grpc") => Protocol::Grpc,
        Some(other) => {
            anyhow::bail!("OTEL_EXPORTER_OTLP_PROTOCOL is {other:?}; choose grpc or http/protobuf")
        }
    };
    Ok(Some((
        protocol,
        setting("ENDPOINT").is_some_and(|endpoint| endpoint.starts_with("https:")),
    )))
}
