//! Readings to and from their messages. Each protobuf enum is the wire code plus one.

use gridseal_protocol::reading::{Channel, Kind, Quality, Quantity, Reading};

use crate::{Error, time, v1};

impl v1::Reading {
    pub fn new(reading: &Reading, received_at: u64) -> Self {
        let Channel {
            device,
            quantity,
            kind,
            tariff,
        } = reading.channel;
        Self {
            channel: Some(v1::Channel {
                device: device.into(),
                quantity: quantity as i32 + 1,
                kind: kind as i32 + 1,
                tariff: tariff.into(),
            }),
            time: time::timestamp(reading.time),
            seconds: reading.seconds,
            value: reading.value,
            quality: reading.quality as i32 + 1,
            restarted: reading.restarted,
            receive_time: time::timestamp(received_at),
            left_out: v1::LeftOut::Unspecified.into(),
            sealed: false,
        }
    }
}

impl TryFrom<&v1::Reading> for Reading {
    type Error = Error;

    fn try_from(message: &v1::Reading) -> Result<Self, Error> {
        let code = |value: i32| u8::try_from(value).ok()?.checked_sub(1);
        let parse = || {
            let channel = message.channel?;
            Some(Self {
                channel: Channel {
                    device: channel.device.try_into().ok()?,
                    quantity: Quantity::from_code(code(channel.quantity)?)?,
                    kind: *[Kind::Interval, Kind::Register]
                        .get(usize::from(code(channel.kind)?))?,
                    tariff: channel.tariff.try_into().ok()?,
                },
                time: message.time?.seconds.try_into().ok()?,
                seconds: message.seconds,
                value: message.value,
                quality: Quality::from_code(code(message.quality)?)?,
                restarted: message.restarted,
            })
        };
        parse().ok_or_else(|| {
            Error::Invalid(
                "a reading is of a kind that this release does not know; upgrade Gridseal".into(),
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_quantity_and_quality_keeps_its_meaning() {
        let plain = |name: String| name.replace('_', "").to_lowercase();
        for code in 0..6 {
            let (quantity, quality) = (
                Quantity::from_code(code).unwrap(),
                Quality::from_code(code).unwrap(),
            );
            let reading = Reading {
                quality,
                ..Reading::register(quantity, 7, 9)
            };
            let message = v1::Reading::new(&reading, 8);
            let channel = message.channel.unwrap();
            assert_eq!(
                plain(format!("{:?}", channel.quantity())),
                plain(format!("{quantity:?}"))
            );
            assert_eq!(
                plain(format!("{:?}", message.quality())),
                plain(format!("{quality:?}"))
            );
            assert_eq!(channel.kind(), v1::ReadingKind::Register);
            assert_eq!(Reading::try_from(&message).unwrap(), reading);
        }
    }
}
