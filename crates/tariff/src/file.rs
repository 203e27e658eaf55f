//! Reading a tariff file, which is TOML.

use std::ops::Range;

use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::{TimeZone, TimeZoneDatabase};
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use crate::bands::{Band, Bands, Set};
use crate::{Decimal, Dynamic, Error, Pricing, Rate, Result, Tariff, refuse};

/// Only where it stands: TOML's own reading of `0.1` would be a float, and so not a tenth.
type Number = Spanned<IgnoredAny>;
type Text = Spanned<String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TariffTable {
    currency: Text,
    decimals: Option<Spanned<u32>>,
    timezone: Text,
    standing_charge_per_day: Option<Number>,
    price: Option<Number>,
    export_price: Option<Number>,
    tax_percent: Option<Number>,
    #[serde(default)]
    band: Vec<BandTable>,
    dynamic: Option<DynamicTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BandTable {
    name: Text,
    price: Number,
    season: Option<Text>,
    days: Option<Text>,
    hours: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DynamicTable {
    file: String,
    column: Option<String>,
    export_column: Option<String>,
    timezone: Option<Text>,
    multiplier: Option<Number>,
    markup: Option<Number>,
}

impl Tariff {
    /// Reads the text of a tariff file. A hole, an overlap or an unknown key is an error.
    pub fn parse(text: &str) -> Result<Self> {
        let source = Source(text.trim_start_matches('\u{feff}'));
        let table: TariffTable = toml::from_str(source.0).map_err(|error| match error.span() {
            Some(span) if span != (0..0) => {
                Error(format!("line {}: {}", source.line(&span), error.message()))
            }
            _ => Error(error.message().to_owned()),
        })?;
        let currency = table.currency.get_ref();
        if currency.len() != 3 || !currency.bytes().all(|byte| byte.is_ascii_uppercase()) {
            return Err(source.expected(
                table.currency.span(),
                "a currency's three capitals, such as \"EUR\"",
            ));
        }
        let decimals = match &table.decimals {
            Some(decimals) if *decimals.get_ref() > 4 => {
                return Err(source.expected(decimals.span(), "0 to 4 decimals"));
            }
            decimals => decimals.as_ref().map_or(2, |decimals| *decimals.get_ref()),
        };
        let tax_percent = source.optional(&table.tax_percent)?.unwrap_or_default();
        if let Some(tax) = &table.tax_percent
            && !(Decimal::ZERO..=Decimal::HUNDRED).contains(&tax_percent)
        {
            return Err(source.expected(tax.span(), "a percentage from 0 to 100"));
        }
        let (zone, export_price) = (
            source.zone(&table.timezone)?,
            source.optional(&table.export_price)?,
        );
        let has_fixed_prices = table.price.is_some() || !table.band.is_empty();
        let (pricing, band_names) = match (&table.dynamic, has_fixed_prices) {
            (None, true) => source.bands(&table, export_price.unwrap_or_default())?,
            (Some(list), false) if list.export_column.is_some() && export_price.is_some() => {
                refuse!("give either `export_price` or `export_column`, not both")
            }
            (Some(list), false) => (source.dynamic(list, &zone)?, vec!["dynamic".to_owned()]),
            (None, false) => refuse!(
                "the tariff has no prices; give a `price`, [[band]] tables or a [dynamic] table"
            ),
            (Some(_), true) => {
                refuse!("a tariff with a [dynamic] table can have no `price` and no [[band]]")
            }
        };
        Ok(Self {
            currency: currency.clone(),
            decimals,
            zone,
            standing_charge_per_day: source
                .optional(&table.standing_charge_per_day)?
                .unwrap_or_default(),
            tax_percent,
            band_names,
            export_price,
            pricing,
        })
    }
}

/// The file's text.
struct Source<'a>(&'a str);

impl Source<'_> {
    fn line(&self, span: &Range<usize>) -> usize {
        1 + self
            .0
            .bytes()
            .take(span.start)
            .filter(|byte| *byte == b'\n')
            .count()
    }

    fn expected(&self, span: Range<usize>, what: &str) -> Error {
        let (line, found) = (self.line(&span), self.0.get(span).unwrap_or_default());
        Error(format!("line {line}: expected {what}, not {found:.80}"))
    }

    fn number(&self, number: &Number) -> Result<Decimal> {
        let text = self.0.get(number.span()).unwrap_or_default();
        Decimal::parse(&text.trim_matches(['"', '\'']).replace('_', ""))
            .ok_or_else(|| self.expected(number.span(), "a number below a million, such as 0.25"))
    }

    fn optional(&self, number: &Option<Number>) -> Result<Option<Decimal>> {
        number
            .as_ref()
            .map(|number| self.number(number))
            .transpose()
    }

    /// The system's rules come first, since they may be newer than the built-in ones.
    fn zone(&self, name: &Text) -> Result<TimeZone> {
        DateTimeParser::new()
            .parse_time_zone(name.get_ref())
            .or_else(|_| TimeZoneDatabase::bundled().get(name.get_ref()))
            .map_err(|_| self.expected(name.span(), "a time zone such as \"Europe/London\""))
    }

    fn set(
        &self,
        text: &Option<Text>,
        parse: fn(Option<&str>) -> Option<Set>,
        what: &str,
    ) -> Result<Set> {
        parse(text.as_ref().map(|text| text.get_ref().as_str()))
            .ok_or_else(|| self.expected(text.as_ref().map_or(0..0, Text::span), what))
    }

    fn bands(&self, table: &TariffTable, export: Decimal) -> Result<(Pricing, Vec<String>)> {
        if table.band.len() > Bands::MAX {
            refuse!("a tariff can have at most {} bands", Bands::MAX);
        }
        let mut names = Vec::<String>::new();
        let mut rate = |name: &str, import| {
            let band = names
                .iter()
                .position(|known| known == name)
                .unwrap_or_else(|| {
                    names.push(name.to_owned());
                    names.len() - 1
                });
            Rate {
                band,
                import,
                export,
            }
        };
        let mut bands = Vec::new();
        for band in &table.band {
            let name = band.name.get_ref();
            if !(1..=32).contains(&name.chars().count()) || name.contains(char::is_control) {
                return Err(self.expected(band.name.span(), "a name of 1 to 32 characters"));
            }
            bands.push(Band {
                label: format!("the band {name:?} (line {})", self.line(&band.name.span())),
                rate: rate(name, self.number(&band.price)?),
                season: self.set(
                    &band.season,
                    Set::of_season,
                    "a season such as \"nov-mar\" or \"15 jun-15 sep\"",
                )?,
                days: self.set(
                    &band.days,
                    Set::of_days,
                    "days such as \"mon-fri\" or \"sat, sun\"",
                )?,
                hours: self.set(
                    &band.hours,
                    Set::of_hours,
                    "hours on the quarter, such as \"07:00-09:30, 23:00-01:00\"",
                )?,
            });
        }
        let otherwise = self
            .optional(&table.price)?
            .map(|price| rate("standard", price));
        Ok((Pricing::Bands(Bands::new(&bands, otherwise)?), names))
    }

    fn dynamic(&self, table: &DynamicTable, zone: &TimeZone) -> Result<Pricing> {
        Ok(Pricing::Dynamic(Dynamic {
            file: table.file.clone(),
            column: table.column.as_deref().unwrap_or("price").to_owned(),
            export_column: table.export_column.clone(),
            zone: table
                .timezone
                .as_ref()
                .map_or_else(|| Ok(zone.clone()), |name| self.zone(name))?,
            multiplier: self.optional(&table.multiplier)?.unwrap_or(Decimal::ONE),
            markup: self.optional(&table.markup)?.unwrap_or_default(),
        }))
    }
}
