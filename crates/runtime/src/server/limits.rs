//! Load shedding and deadlines. Callers with and without a certificate have separate budgets, so
//! that strangers cannot crowd out the services and operators.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use tokio::sync::Semaphore;
use tonic::Status;
use tonic::body::Body;
use tower::Service;
use tower::layer::{LayerFn, layer_fn};

use super::connection::Caller;

/// For how long a call may take to be read and to begin its answer.
const OPEN_DEADLINE: Duration = Duration::from_secs(15);
const CERTIFIED_DEADLINE: Duration = Duration::from_secs(300);

/// Among a response's extensions, it says that the method has authenticated a caller without a
/// certificate, and itself bounds the number of such streams. The stream then counts as no call,
/// and each of its messages keeps the connection from being idle.
#[derive(Clone, Copy)]
pub struct Vouched;

pub(super) fn layer<S>(max_calls: usize) -> LayerFn<impl Fn(S) -> Limit<S> + Clone> {
    let (open, certified) = (
        Arc::new(Semaphore::new(max_calls)),
        Arc::new(Semaphore::new(max_calls)),
    );
    layer_fn(move |inner| Limit {
        open: open.clone(),
        certified: certified.clone(),
        inner,
    })
}

#[derive(Clone)]
pub(super) struct Limit<S> {
    open: Arc<Semaphore>,
    certified: Arc<Semaphore>,
    inner: S,
}

impl<S> Service<http::Request<Body>> for Limit<S>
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
        let caller = request.extensions().get::<Caller>().cloned();
        let is_certified = caller.as_ref().is_some_and(Caller::is_certified);
        let (budget, deadline) = match is_certified {
            true => (&self.certified, CERTIFIED_DEADLINE),
            false => (&self.open, OPEN_DEADLINE),
        };
        let Ok(permit) = budget.clone().try_acquire_owned() else {
            return Box::pin(async {
                Ok(
                    Status::resource_exhausted("too many calls at once; try again shortly")
                        .into_http(),
                )
            });
        };
        let response = self.inner.call(request);
        Box::pin(async move {
            let Ok(response) = tokio::time::timeout(deadline, response).await else {
                return Ok(Status::deadline_exceeded("the call took too long").into_http());
            };
            if is_certified {
                return response;
            }
            let response = response?;
            if response.extensions().get::<Vouched>().is_some() {
                let keep_open = move |frame| {
                    caller.iter().for_each(Caller::note_call);
                    frame
                };
                return Ok(response.map(|body| Body::new(body.map_frame(keep_open))));
            }
            // A stranger's call counts for as long as its answer streams.
            Ok(response.map(|body| Body::new(body.map_frame(move |frame| (frame, &permit).0))))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use tonic::Code;
    use tower::Layer;

    use super::*;

    #[tokio::test]
    async fn a_call_past_the_budget_is_shed_until_another_ends() {
        let answer = |_| async { Ok::<_, Infallible>(Status::ok("").into_http::<Body>()) };
        let mut service = layer(1).layer(tower::service_fn(answer));
        let code = |response: http::Response<Body>| {
            Status::from_header_map(response.headers()).unwrap().code()
        };
        let first = service.call(http::Request::default());
        assert_eq!(
            code(service.call(http::Request::default()).await.unwrap()),
            Code::ResourceExhausted
        );
        assert_eq!(code(first.await.unwrap()), Code::Ok);
        assert_eq!(
            code(service.call(http::Request::default()).await.unwrap()),
            Code::Ok
        );
    }
}
