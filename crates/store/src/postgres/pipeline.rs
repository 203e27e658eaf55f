//! Many statements in one round trip.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use tokio_postgres::Error;

use super::pool::Connection;
use super::{Row, ToSql};

pub(super) enum Request<'a> {
    Script(&'a str),
    Execute(&'static str, Vec<&'a (dyn ToSql + Sync)>),
    Query(&'static str, Vec<&'a (dyn ToSql + Sync)>),
}

#[derive(Default)]
pub(super) struct Answer {
    pub(super) rows: Vec<Row>,
    pub(super) touched: u64,
}

type Pending<'a> = Pin<Box<dyn Future<Output = Result<Answer, Error>> + 'a>>;

/// Sends all of `requests` before it waits for any, and returns the last answer or the first error.
pub(super) async fn exchange(
    connection: &mut Connection,
    mut requests: &[Request<'_>],
) -> Result<Answer, Error> {
    let unprepared = |connection: &Connection, requests: &[Request]| {
        requests.iter().find_map(|request| match request {
            Request::Script(_) => None,
            Request::Execute(text, _) | Request::Query(text, _) => {
                Some(*text).filter(|text| !connection.statements.contains_key(text))
            }
        })
    };
    while let Some(text) = unprepared(connection, requests) {
        // Preparing needs the settings and locks with which a transaction begins.
        if let [Request::Script(script), rest @ ..] = requests {
            connection.client.batch_execute(script).await?;
            requests = rest;
        } else {
            let statement = connection.client.prepare(text).await?;
            connection.statements.insert(text, statement);
        }
    }
    let mut sent = Vec::<Pending>::new();
    for request in requests {
        // The first poll sends it. If it cannot be sent, no commit may follow.
        let mut pending: Pending = Box::pin(ask(connection, request));
        let first = pending
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()));
        sent.push(match first {
            Poll::Ready(answer) => Box::pin(std::future::ready(Ok(answer?))),
            Poll::Pending => pending,
        });
    }
    let mut last = Answer::default();
    for pending in sent {
        last = pending.await?;
    }
    Ok(last)
}

async fn ask(connection: &Connection, request: &Request<'_>) -> Result<Answer, Error> {
    let (client, statements) = (&connection.client, &connection.statements);
    let mut answer = Answer::default();
    match request {
        Request::Script(script) => client.batch_execute(script).await?,
        Request::Execute(text, with) => {
            answer.touched = client.execute(&statements[text], with).await?
        }
        Request::Query(text, with) => answer.rows = client.query(&statements[text], with).await?,
    }
    Ok(answer)
}
