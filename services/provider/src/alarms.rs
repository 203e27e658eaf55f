//! Alarms: stored once each, listed and watched.

use std::ops::Range;

use gridseal_api::paging::Page;
use gridseal_api::v1::alarm_service_server::AlarmService;
use gridseal_api::v1::{
    Alarm, AlarmKind, ListAlarmsRequest, ListAlarmsResponse, WatchAlarmsRequest,
    WatchAlarmsResponse,
};
use gridseal_api::{Error, Result, time};
use gridseal_runtime::ResponseStream;
use gridseal_runtime::server::Reply;
use gridseal_store::{Span, Table, Txn, key};
use tonic::{Request, Response};

use crate::Provider;

const BY_SEQUENCE: Table<Alarm> = Table::new("alarms");
/// By meter, time and kind, which is what makes two alarms the same.
pub(crate) const BY_METER: Table<Alarm> = Table::new("alarms by meter");
const SEQUENCE: &str = "alarms";

pub(crate) const DAY: u64 = 86_400;
const MAX_COMPARED: usize = 256;
const MAX_SEARCHED: usize = 1024;

fn identity(alarm: &Alarm) -> Vec<u8> {
    let time = alarm.time.unwrap_or_default().seconds.to_be_bytes();
    key(
        &alarm.meter,
        [
            &time[..],
            &alarm.kind.to_be_bytes(),
            &alarm.code.to_be_bytes(),
            alarm.station.as_bytes(),
        ]
        .concat(),
    )
}

/// Stores `alarm`, unless it is there already.
pub(crate) fn raise(txn: &mut Txn, alarm: Alarm) -> Result<()> {
    txn.expect(&BY_METER, identity(&alarm));
    txn.expect_counter(SEQUENCE);
    txn.defer(move |txn| store(txn, alarm))
}

/// Stores `alarm`, unless its meter has one of its kind within a day of it.
pub(crate) fn raise_daily(txn: &mut Txn, alarm: Alarm) -> Result<()> {
    let at = alarm.time.as_ref().map_or(0, time::seconds);
    let around = span(&alarm.meter, &(at.saturating_sub(DAY - 1)..at + DAY));
    txn.expect_span(&BY_METER, &around, MAX_COMPARED);
    txn.expect_counter(SEQUENCE);
    txn.defer(move |txn| {
        let near = txn.scan(&BY_METER, around.backwards(), MAX_COMPARED)?;
        if near.iter().any(|(_, held)| held.kind == alarm.kind) {
            return Ok(());
        }
        store(txn, alarm)
    })
}

fn store(txn: &mut Txn, mut alarm: Alarm) -> Result<()> {
    if txn.get(&BY_METER, identity(&alarm))?.is_none() {
        // Above the clock, so that a watcher's cursor still works after a restore.
        alarm.sequence = txn.next(SEQUENCE, time::now_micros())?;
        txn.put(&BY_METER, identity(&alarm), &alarm);
        txn.put(&BY_SEQUENCE, alarm.sequence.to_be_bytes(), &alarm);
    }
    Ok(())
}

/// In [`BY_METER`], a meter's alarms whose time is in `range`.
pub(crate) fn span(meter: &str, range: &Range<u64>) -> Span {
    let at = |time: u64| key(meter, time.to_be_bytes());
    Span::all().from(at(range.start)).before(at(range.end))
}

/// Whether the meter may have an alarm of `kind`. One with very many alarms is taken to.
pub(crate) fn may_have(txn: &Txn, meter: &str, kind: AlarmKind) -> Result<bool> {
    let raised = txn.scan(&BY_METER, Span::of(meter), MAX_SEARCHED)?;
    Ok(raised.len() == MAX_SEARCHED || raised.iter().any(|(_, alarm)| alarm.kind() == kind))
}

pub(crate) fn delete(txn: &mut Txn, alarm: &Alarm) {
    txn.delete(&BY_METER, identity(alarm));
    txn.delete(&BY_SEQUENCE, alarm.sequence.to_be_bytes());
}

#[tonic::async_trait]
impl AlarmService for Provider {
    async fn list_alarms(&self, request: Request<ListAlarmsRequest>) -> Reply<ListAlarmsResponse> {
        let ListAlarmsRequest {
            meter,
            page_size,
            page_token,
        } = request.into_inner();
        let page = Page::parse(page_size, &page_token)?;
        let (table, span) = if meter.is_empty() {
            (BY_SEQUENCE, Span::all())
        } else {
            (BY_METER, Span::of(&meter))
        };
        let (alarms, next_page_token) = self
            .store()
            .read(move |txn| txn.page(&table, span.backwards(), &page, Some))
            .await?;
        Ok(Response::new(ListAlarmsResponse {
            alarms,
            next_page_token,
        }))
    }

    type WatchAlarmsStream = ResponseStream<WatchAlarmsResponse>;

    async fn watch_alarms(
        &self,
        request: Request<WatchAlarmsRequest>,
    ) -> Reply<Self::WatchAlarmsStream> {
        let (store, mut commits) = (self.store().clone(), self.store().commits());
        let mut after = match request.into_inner().after {
            Some(after) => after,
            None => store
                .read(|txn| txn.counter(SEQUENCE))
                .await
                .map_err(Error::from)?,
        };
        Ok(Response::new(self.node.stream(|outlet| async move {
            loop {
                let alarms = store
                    .read(move |txn| {
                        txn.scan(&BY_SEQUENCE, Span::all().after(after.to_be_bytes()), 256)
                    })
                    .await?;
                if alarms.is_empty() {
                    commits.changed().await.map_err(Error::internal)?;
                }
                for (_, alarm) in alarms {
                    after = alarm.sequence;
                    outlet
                        .send(WatchAlarmsResponse { alarm: Some(alarm) })
                        .await?;
                }
            }
        })))
    }
}
