//! Green Button: a usage point for each meter and service, and a meter reading for each channel.

use std::fmt::Write as _;
use std::io::{self, Write};

use gridseal_protocol::reading::{Channel, Quality, Quantity, Reading};
use quick_xml::escape::escape;
use uuid::Uuid;

use super::{Encode, ExportError, ExportOptions, Item};
use crate::names;
use crate::time::instant;

/// A block states its span before its readings, so this many are held back.
const BLOCK_READINGS: usize = 288;
const ROOT: &str = "/espi/1_1/resource";
const ESPI: &str = r#"xmlns="http://naesb.org/espi""#;

pub(super) struct Feed {
    updated: String,
    meter: String,
    /// The kinds of service for which the meter has a usage point.
    services: Vec<u8>,
    /// The open channel, and the address of its meter reading.
    series: Option<(Channel, String)>,
    /// The channels that the meter has opened, once for each time.
    opened: Vec<Channel>,
    /// What the values are summed by, since sums of other periods are another meter reading.
    period: String,
    block: Vec<Reading>,
}

/// ESPI's codes for a quantity.
struct Codes {
    service: u8,
    commodity: u8,
    flow: u8,
    kind: u8,
    /// Makes the stored integer the value, so that nothing is rounded.
    multiplier: i8,
    uom: u8,
}

impl Codes {
    fn of(quantity: Quantity) -> Self {
        let (service, commodity, flow, kind, multiplier, uom) = match quantity {
            Quantity::Import => (0, 1, 1, 12, -3, 72),
            Quantity::Export => (0, 1, 19, 12, -3, 72),
            Quantity::ReactiveImport => (0, 1, 1, 12, -3, 73),
            Quantity::ReactiveExport => (0, 1, 19, 12, -3, 73),
            Quantity::Gas => (1, 7, 1, 0, -6, 42),
            Quantity::Water => (2, 9, 1, 0, -6, 42),
        };
        Self {
            service,
            commodity,
            flow,
            kind,
            multiplier,
            uom,
        }
    }
}

impl Feed {
    pub(super) fn start(out: &mut dyn Write, options: &ExportOptions) -> io::Result<Self> {
        let updated = instant(options.created).to_string();
        writeln!(out, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
        writeln!(out, r#"<feed xmlns="http://www.w3.org/2005/Atom">"#)?;
        writeln!(
            out,
            "<id>{}</id><title>Gridseal readings</title><updated>{updated}</updated>",
            urn(&updated)
        )?;
        writeln!(out, "<author><name>Gridseal</name></author>")?;
        Ok(Self {
            updated,
            meter: String::new(),
            services: Vec::new(),
            series: None,
            opened: Vec::new(),
            period: options.period.map_or("reading".into(), |period| {
                format!("{period:?}").to_lowercase()
            }),
            block: Vec::new(),
        })
    }

    fn entry(
        &self,
        out: &mut dyn Write,
        address: &str,
        related: &[&str],
        title: &str,
        content: &str,
    ) -> io::Result<()> {
        let up = address.rsplit_once('/').map_or(ROOT, |(up, _)| up);
        writeln!(out, "<entry><id>{}</id>", urn(address))?;
        writeln!(
            out,
            r#"<link rel="self" href="{address}"/><link rel="up" href="{up}"/>"#
        )?;
        for target in related {
            writeln!(out, r#"<link rel="related" href="{target}"/>"#)?;
        }
        // XML cannot hold these characters, even escaped.
        let title = title.replace(
            |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
            "\u{fffd}",
        );
        writeln!(
            out,
            "<title>{}</title><content>{content}</content>",
            escape(title.as_str())
        )?;
        writeln!(
            out,
            "<published>{0}</published><updated>{0}</updated></entry>",
            self.updated
        )
    }

    /// The same in every export, whatever else that holds, since importers merge by it.
    fn name_series(&mut self, channel: Channel) -> String {
        let Channel {
            device,
            quantity,
            kind,
            tariff,
        } = channel;
        let (quantity, kind) = (names::quantity(quantity), names::kind(kind));
        let name = format!("{quantity}-{kind}-{device}-{tariff}-by-{}", self.period);
        let before = self
            .opened
            .iter()
            .filter(|opened| **opened == channel)
            .count();
        self.opened.push(channel);
        match before {
            0 => name,
            _ => format!("{name}-{before}"),
        }
    }

    fn open_series(&mut self, out: &mut dyn Write, channel: Channel) -> io::Result<()> {
        let Codes {
            service,
            commodity,
            flow,
            kind,
            multiplier,
            uom,
        } = Codes::of(channel.quantity);
        let name = names::quantity(channel.quantity);
        let mut point = format!("{ROOT}/UsagePoint/{}", path_segment(&self.meter));
        if service != 0 {
            point = format!("{point}:{name}");
        }
        let readings = format!("{point}/MeterReading");
        if !self.services.contains(&service) {
            self.services.push(service);
            let content = format!(
                "<UsagePoint {ESPI}><ServiceCategory><kind>{service}</kind></ServiceCategory></UsagePoint>"
            );
            self.entry(out, &point, &[&readings], &self.meter, &content)?;
        }
        let series = self.name_series(channel);
        let address = format!("{readings}/{series}");
        let reading_type = format!("{ROOT}/ReadingType/{}:{series}", path_segment(&self.meter));
        let blocks = format!("{address}/IntervalBlock");
        self.entry(
            out,
            &address,
            &[&blocks, &reading_type],
            name,
            &format!("<MeterReading {ESPI}/>"),
        )?;
        let tou = if channel.tariff == 0 {
            String::new()
        } else {
            format!("<tou>{}</tou>", channel.tariff)
        };
        let content = format!(
            "<ReadingType {ESPI}><accumulationBehaviour>4</accumulationBehaviour>\
             <commodity>{commodity}</commodity><flowDirection>{flow}</flowDirection><kind>{kind}</kind>\
             <powerOfTenMultiplier>{multiplier}</powerOfTenMultiplier>{tou}<uom>{uom}</uom></ReadingType>"
        );
        self.entry(out, &reading_type, &[], name, &content)?;
        self.series = Some((channel, address));
        Ok(())
    }

    fn close_block(&mut self, out: &mut dyn Write) -> io::Result<()> {
        let block = std::mem::take(&mut self.block);
        let (Some((_, series)), Some(first), Some(last)) =
            (&self.series, block.first(), block.last())
        else {
            return Ok(());
        };
        let span = (last.time - first.time).saturating_add(last.seconds);
        let mut content = format!(
            "<IntervalBlock {ESPI}><interval><duration>{span}</duration><start>{}</start></interval>\n",
            first.time
        );
        for Reading {
            time,
            seconds,
            value,
            quality,
            ..
        } in &block
        {
            let quality = match quality {
                Quality::Actual => "",
                // ESPI's "questionable" and "estimated".
                Quality::ClockSuspect | Quality::Null => {
                    "<ReadingQuality><quality>10</quality></ReadingQuality>"
                }
                Quality::Estimated | Quality::Substituted | Quality::Final => {
                    "<ReadingQuality><quality>8</quality></ReadingQuality>"
                }
            };
            let _ = writeln!(
                content,
                "<IntervalReading>{quality}<timePeriod><duration>{seconds}</duration><start>{time}</start>\
                 </timePeriod><value>{value}</value></IntervalReading>"
            );
        }
        content.push_str("</IntervalBlock>");
        self.entry(
            out,
            &format!("{series}/IntervalBlock/{}", first.time),
            &[],
            "",
            &content,
        )
    }
}

impl Encode for Feed {
    fn write(&mut self, out: &mut dyn Write, meter: &str, item: Item) -> Result<bool, ExportError> {
        let mut reading = item.reading;
        if item.is_partial() {
            reading.quality = Quality::Estimated;
        }
        let is_same_series = meter == self.meter
            && self
                .series
                .as_ref()
                .is_some_and(|(open, _)| *open == reading.channel);
        let goes_back = self
            .block
            .last()
            .is_some_and(|last| reading.time <= last.time);
        if !is_same_series || goes_back || self.block.len() == BLOCK_READINGS {
            self.close_block(out)?;
        }
        if meter != self.meter {
            meter.clone_into(&mut self.meter);
            self.services.clear();
            self.opened.clear();
        }
        if !is_same_series || goes_back {
            self.open_series(out, reading.channel)?;
        }
        self.block.push(reading);
        Ok(true)
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.close_block(out)?;
        writeln!(out, "</feed>")
    }
}

/// A UUID of version 5, so that a resource has the same id in every export.
fn urn(name: &str) -> impl std::fmt::Display {
    Uuid::new_v5(&Uuid::NAMESPACE_URL, name.as_bytes()).urn()
}

fn path_segment(text: &str) -> String {
    let encode = |byte: u8| match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    text.bytes().map(encode).collect()
}
