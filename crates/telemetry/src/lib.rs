//! Gets a service's metrics and spans out: over OTLP when the standard `OTEL_*` variables ask for
//! it, and on a plain HTTP port for Prometheus and for probes.

mod collector;
mod monitor;

use anyhow::{Context, Result};
use opentelemetry::{KeyValue, global};
use opentelemetry_otlp::{MetricExporter, SpanExporter};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;

use crate::collector::{Collector, variable};

/// The installed exporters.
pub struct Telemetry {
    prometheus: prometheus::Registry,
    metrics: SdkMeterProvider,
    traces: Option<SdkTracerProvider>,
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
        let resource = resource.build();
        let unusable = "cannot export over OTLP; check the OTEL_* variables";

        let prometheus = prometheus::Registry::new();
        let scraped = opentelemetry_prometheus::exporter()
            .with_registry(prometheus.clone())
            .scope_info_enabled(false)
            .without_target_info();
        let mut metrics = SdkMeterProvider::builder()
            .with_resource(resource.clone())
            .with_reader(scraped.build()?);
        if let Some(collector) = Collector::of("METRICS")? {
            let exporter = match collector.speaks_grpc {
                true => collector
                    .over_grpc(MetricExporter::builder().with_tonic())
                    .build(),
                false => collector
                    .over_http(MetricExporter::builder().with_http())?
                    .build(),
            };
            metrics = metrics.with_periodic_exporter(exporter.context(unusable)?);
        }
        let metrics = metrics.build();
        global::set_meter_provider(metrics.clone());

        let mut traces = None;
        if let Some(collector) = Collector::of("TRACES")? {
            let exporter = match collector.speaks_grpc {
                true => collector
                    .over_grpc(SpanExporter::builder().with_tonic())
                    .build(),
                false => collector
                    .over_http(SpanExporter::builder().with_http())?
                    .build(),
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
