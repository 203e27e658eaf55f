//! Between readings and the columns of their rows.

use gridseal_api::Result;
use gridseal_api::v1::LeftOut;
use gridseal_formats::names;
use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};
use gridseal_store::postgres::{Parameter, Row, ToSql};

use crate::readings::block::damaged;
use crate::readings::{ItemId, Stored};

/// The columns that [`stored`] reads.
macro_rules! stored_columns {
    () => {
        "device, quantity::text, kind::text, tariff, date_part('epoch', time)::bigint, seconds, value,
        quality::text, restarted, date_part('epoch', received_at)::bigint,
        date_part('epoch', greatest(received_at, confirmed_at))::bigint,
        coalesce(date_part('epoch', enrolment)::bigint, 0), coalesce(equipment, 0),
        coalesce(date_part('epoch', version)::bigint, 0), coalesce(announced_restart, restarted),
        coalesce(date_part('epoch', coalesce(first_enrolment, enrolment))::bigint, 0),
        coalesce(series, 0), coalesce(item, 0), coalesce(date_part('epoch', loaded)::bigint, 0)"
    };
}
pub(super) use stored_columns;

pub(super) fn all_columns(rows: &[(String, Stored)]) -> Vec<Parameter> {
    let numbers = |field: fn(&Stored) -> u64| column(rows, |(_, it)| field(it) as i64);
    let left_out = |stored: &Stored| match stored.left_out()? {
        LeftOut::TooOld => Some("too_old"),
        _ => Some("future"),
    };
    let mut all = channels(
        rows.iter()
            .map(|(meter, it)| (&meter[..], it.reading.channel)),
    );
    all.extend([
        numbers(|it| it.reading.time.into()),
        numbers(|it| it.reading.seconds.into()),
        numbers(|it| it.reading.value),
        column(rows, |(_, it)| names::quality(it.reading.quality)),
        column(rows, |(_, it)| it.reading.restarted),
        numbers(|it| it.received_at),
        numbers(|it| it.confirmed_at),
        column(rows, |(_, it)| left_out(it)),
        numbers(|it| it.equipment.into()),
        numbers(|it| it.enrolment.into()),
        numbers(|it| it.version.into()),
        column(rows, |(_, it)| it.announced_restart),
        numbers(|it| it.first_enrolment.into()),
        numbers(|it| it.item.series),
        numbers(|it| it.item.number.into()),
        numbers(|it| it.loaded.into()),
    ]);
    all
}

/// An array for each of the first five columns.
pub(super) fn channels<'a>(all: impl Iterator<Item = (&'a str, Channel)>) -> Vec<Parameter> {
    let all = Vec::from_iter(all.map(|(meter, channel)| (meter, columns(channel))));
    vec![
        column(&all, |(meter, _)| meter.to_string()),
        column(&all, |(_, channel)| channel.0),
        column(&all, |(_, channel)| channel.1),
        column(&all, |(_, channel)| channel.2),
        column(&all, |(_, channel)| channel.3),
    ]
}

pub(super) fn column<R, T: ToSql + Sync + 'static>(
    rows: &[R],
    field: impl Fn(&R) -> T,
) -> Parameter {
    Box::new(Vec::from_iter(rows.iter().map(field)))
}

pub(super) fn columns(channel: Channel) -> (i16, &'static str, &'static str, i16) {
    (
        channel.device.into(),
        names::quantity(channel.quantity),
        names::kind(channel.kind),
        channel.tariff.into(),
    )
}

pub(super) fn stored(row: &Row) -> Result<Stored> {
    let small = |index| row.try_get::<_, i16>(index).ok()?.try_into().ok();
    let large = |index| u64::try_from(row.try_get::<_, i64>(index).ok()?).ok();
    let text = |index| row.try_get::<_, &str>(index).ok();
    let parse = || {
        let channel = Channel {
            device: small(0)?,
            quantity: (0..)
                .map_while(Quantity::from_code)
                .find(|quantity| Some(names::quantity(*quantity)) == text(1))?,
            kind: [Kind::Interval, Kind::Register]
                .into_iter()
                .find(|kind| Some(names::kind(*kind)) == text(2))?,
            tariff: small(3)?,
        };
        let reading = Reading {
            channel,
            time: large(4)?.try_into().ok()?,
            seconds: large(5)?.try_into().ok()?,
            value: large(6)?,
            quality: (0..)
                .map_while(Quality::from_code)
                .find(|quality| Some(names::quality(*quality)) == text(7))?,
            restarted: row.try_get(8).ok()?,
        };
        Some(Stored {
            reading,
            received_at: large(9)?,
            confirmed_at: large(10)?,
            enrolment: large(11)?.try_into().ok()?,
            equipment: large(12)?.try_into().ok()?,
            version: large(13)?.try_into().ok()?,
            announced_restart: row.try_get(14).ok()?,
            first_enrolment: large(15)?.try_into().ok()?,
            item: ItemId {
                series: large(16)?,
                number: large(17)?.try_into().ok()?,
            },
            loaded: large(18)?.try_into().ok()?,
            is_voided: false,
        })
    };
    parse().ok_or_else(damaged)
}
