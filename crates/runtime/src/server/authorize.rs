//! The one place where calls are checked against the policy.

use std::future::{Ready, ready};
use std::task::{Context, Poll};

use futures_util::future::Either;
use gridseal_api::time;
use gridseal_client::Peer;
use tonic::Status;
use tonic::body::Body;
use tower::Service;
use tower::layer::{LayerFn, layer_fn};

use super::connection::Caller;
use super::policy::{self, Validity};
use crate::Node;

pub(super) fn layer<S>(node: &Node) -> LayerFn<impl Fn(S) -> Authorize<S> + Clone + use<S>> {
    let node = node.clone();
    layer_fn(move |inner| Authorize {
        node: node.clone(),
        inner,
    })
}

#[derive(Clone)]
pub(super) struct Authorize<S> {
    node: Node,
    inner: S,
}

impl<S> Authorize<S> {
    fn validity(&self, peer: &Peer, grace_seconds: u64) -> Validity {
        let now = time::now();
        if self.node.revocations().contains(peer.serial) {
            Validity::Revoked
        } else if now < peer.expires_at {
            Validity::Valid
        } else if now < peer.expires_at + grace_seconds {
            Validity::InGrace
        } else {
            Validity::Expired
        }
    }
}

impl<S> Service<http::Request<Body>> for Authorize<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Either<S::Future, Ready<Result<S::Response, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let identity = self.node.identity();
        let caller = request.extensions().get::<Caller>();
        let peer = caller
            .and_then(Caller::peer)
            .map(|peer| (peer, self.validity(peer, identity.trust.grace_seconds)));
        match policy::check(&identity.certificate, request.uri().path(), peer) {
            Ok(()) => {
                caller.inspect(|caller| caller.note_call());
                Either::Left(self.inner.call(request))
            }
            Err(refusal) => {
                tracing::debug!(%refusal, "refused a call");
                Either::Right(ready(Ok(Status::from(refusal).into_http())))
            }
        }
    }
}
