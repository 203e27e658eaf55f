//! Making metrics and spans. They cost next to nothing until the program installs an exporter.
//! No meter's name goes into either.

use std::collections::HashMap;

use opentelemetry::metrics::{AsyncInstrument, Counter};
use opentelemetry::trace::{SpanKind, TraceContextExt, Tracer};
use opentelemetry::{Context, KeyValue, global};

const SCOPE: &str = "gridseal";
/// The W3C Trace Context header.
pub(crate) const TRACE_PARENT: &str = "traceparent";

pub fn counter(name: &'static str, description: &'static str) -> Counter<u64> {
    global::meter(SCOPE)
        .u64_counter(name)
        .with_description(description)
        .build()
}

/// A gauge that `observe` fills whenever metrics are collected.
pub fn gauge(
    name: &'static str,
    description: &'static str,
    observe: impl Fn(&dyn AsyncInstrument<u64>) + Send + Sync + 'static,
) {
    global::meter(SCOPE)
        .u64_observable_gauge(name)
        .with_description(description)
        .with_callback(observe)
        .build();
}

/// A span, which ends when this is dropped. Its place in a trace travels as text, so that it can
/// wait in an outbox with the data that it is about.
pub struct TraceSpan(Context);

impl TraceSpan {
    /// `parent` is another span's [`TraceSpan::trace_parent`], or empty to begin a trace.
    pub fn start(
        name: impl Into<std::borrow::Cow<'static, str>>,
        kind: SpanKind,
        parent: &str,
    ) -> Self {
        let (tracer, parent) = (global::tracer(SCOPE), extract(parent));
        Self(
            parent.with_span(
                tracer
                    .span_builder(name)
                    .with_kind(kind)
                    .start_with_context(&tracer, &parent),
            ),
        )
    }

    /// Notes that it also continues another trace, as a batch does those of all its records.
    pub fn link(&self, other: &str) {
        self.0
            .span()
            .add_link(extract(other).span().span_context().clone(), Vec::new());
    }

    pub fn set(&self, key: &'static str, value: impl Into<opentelemetry::Value>) {
        self.0.span().set_attribute(KeyValue::new(key, value));
    }

    /// Empty if nothing is traced.
    pub fn trace_parent(&self) -> String {
        let mut carrier = HashMap::new();
        global::get_text_map_propagator(|propagator| {
            propagator.inject_context(&self.0, &mut carrier)
        });
        carrier.remove(TRACE_PARENT).unwrap_or_default()
    }
}

fn extract(parent: &str) -> Context {
    if parent.is_empty() {
        return Context::new();
    }
    let carrier = HashMap::from([(TRACE_PARENT.to_owned(), parent.to_owned())]);
    global::get_text_map_propagator(|propagator| {
        propagator.extract_with_context(&Context::new(), &carrier)
    })
}
