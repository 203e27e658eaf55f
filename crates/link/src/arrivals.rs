//! Notices the bytes of a batch as they arrive. gRPC hands over only whole messages, and on a slow
//! link one can take minutes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use http_body_util::BodyExt;
use tonic::body::Body;
use tonic::server::NamedService;
use tower::Service;

/// Among the extensions of each request that passes a [`NoticeArrivals`].
#[derive(Clone, Default)]
pub(crate) struct Arrivals(Arc<AtomicBool>);

impl Arrivals {
    /// Whether more of the request's body has come since the last call.
    pub(crate) fn any_since_last_look(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

/// Wraps the gRPC service for links.
#[derive(Clone)]
pub struct NoticeArrivals<S>(pub(crate) S);

impl<S: NamedService> NamedService for NoticeArrivals<S> {
    const NAME: &'static str = S::NAME;
}

impl<S: Service<http::Request<Body>>> Service<http::Request<Body>> for NoticeArrivals<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, mut request: http::Request<Body>) -> S::Future {
        let arrivals = Arrivals::default();
        request.extensions_mut().insert(arrivals.clone());
        self.0.call(request.map(|body| {
            Body::new(body.map_frame(move |frame| {
                arrivals.0.store(true, Ordering::Relaxed);
                frame
            }))
        }))
    }
}
