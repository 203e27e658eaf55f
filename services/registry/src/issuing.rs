//! Having the CA issue. Meters that ask at the same time share one call, and one transaction there.

use std::sync::Arc;
use std::time::Duration;

use gridseal_api::v1::{Grant, IssueBatchRequest, IssueRequest, IssueResult, Role};
use gridseal_api::{Error, Result};
use gridseal_client::Peer;
use gridseal_runtime::Node;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tonic::Status;

use crate::ca;

/// Small enough that the CA works on one batch while the registry commits another.
const MAX_BATCH: usize = 64;
const MAX_BATCHES_AT_ONCE: usize = 8;
/// After a batch that is not full, the next gathers for this long. A lone request does not wait.
const GATHERING: Duration = Duration::from_millis(10);

type Answer = oneshot::Sender<Result<Grant>>;

#[derive(Clone)]
pub(crate) struct Issuer {
    node: Node,
    meters: mpsc::Sender<(IssueRequest, Answer)>,
}

impl Issuer {
    pub(crate) fn start(node: &Node) -> Self {
        let (meters, waiting) = mpsc::channel(4 * MAX_BATCH);
        // It ends with the last sender, and so serves the calls that finish during a shutdown.
        tokio::spawn(gather(node.clone(), waiting));
        let node = node.clone();
        Self { node, meters }
    }

    pub(crate) async fn issue(&self, request: IssueRequest) -> Result<Grant> {
        if (request.subject.as_ref()).is_none_or(|subject| subject.role() != Role::Meter) {
            return issue_one(&self.node, request).await;
        }
        let (answer, outcome) = oneshot::channel();
        let answered = tokio::time::timeout(ca::CALL_TIMEOUT, async {
            // If this fails, the answer is dropped, which is reported below.
            let _ = self.meters.send((request, answer)).await;
            outcome.await.map_err(|_| no_certificates())?
        });
        answered.await.map_err(|_| ca::failure(ca::no_answer()))?
    }
}

async fn gather(node: Node, mut waiting: mpsc::Receiver<(IssueRequest, Answer)>) {
    let (turns, mut batch) = (Arc::new(Semaphore::new(MAX_BATCHES_AT_ONCE)), Vec::new());
    while let Ok(turn) = turns.clone().acquire_owned().await
        && waiting.recv_many(&mut batch, MAX_BATCH).await > 0
    {
        let is_full = batch.len() == MAX_BATCH;
        // Callers who have left must not keep the CA from those who wait.
        batch.retain(|(_, answer)| !answer.is_closed());
        if batch.is_empty() {
            continue;
        }
        let (requests, answers) = batch.drain(..).unzip();
        let issued = issue_batch(node.clone(), requests, answers);
        tokio::spawn(async move {
            issued.await;
            drop(turn);
        });
        if !is_full && waiting.len() < MAX_BATCH {
            tokio::time::sleep(GATHERING).await;
        }
    }
}

async fn issue_batch(node: Node, requests: Vec<IssueRequest>, answers: Vec<Answer>) {
    let batch = IssueBatchRequest {
        requests: requests.clone(),
    };
    match ca::call(&node, |mut ca| async move { ca.issue_batch(batch).await }).await {
        Ok(response) => {
            for (answer, result) in answers.into_iter().zip(response.results) {
                let _ = answer.send(outcome_of(result));
            }
        }
        Err(error) if ca::lacks_batches(&error) => {
            let mut calls = JoinSet::new();
            for (answer, request) in answers.into_iter().zip(requests) {
                let node = node.clone();
                calls.spawn(async move { drop(answer.send(issue_one(&node, request).await)) });
            }
            calls.join_all().await;
        }
        Err(error) => {
            for answer in answers {
                let _ = answer.send(Err(Error::Unavailable(error.to_string())));
            }
        }
    }
}

fn outcome_of(result: IssueResult) -> Result<Grant> {
    match result.grant {
        Some(grant) => Ok(grant),
        None => Err(ca::failure(Status::new(result.code.into(), result.error))),
    }
}

async fn issue_one(node: &Node, request: IssueRequest) -> Result<Grant> {
    let scope = (request.subject.as_ref()).map(|subject| subject.provider.clone());
    let response = ca::call(node, |mut ca| async move { ca.issue(request).await }).await?;
    let grant = response.grant.ok_or_else(no_certificates)?;
    // A CA that knows no scopes would certify a scoped person for every provider.
    if Peer::parse(&grant.x509).and_then(|holder| holder.scope) != scope.filter(|it| !it.is_empty())
    {
        return Err(Error::NotReady(
            "the CA cannot scope a login to a provider; upgrade it".into(),
        ));
    }
    Ok(grant)
}

fn no_certificates() -> Error {
    Error::internal("the CA answered without certificates")
}
