//! Works out bills from a tariff file and the use that providers report.

mod line;
mod stretch;
mod tariff_file;
mod usage;

use std::collections::HashSet;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use gridseal_api::names;
use gridseal_api::v1::{GetMeterRequest, ListMetersRequest, Meter, Standing};
use gridseal_formats::TableOptions;
use gridseal_tariff::{Schedule, Tariff};
use jiff::civil::Date;

use self::line::Line;
use self::usage::Providers;
use crate::output::Output;
use crate::sheet::{Format, Sheet};
use crate::{Connection, arguments, pages};

/// How many homes are being worked out at any time, which bounds the memory.
const AT_ONCE: usize = 16;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("meters").required(true))]
pub(crate) struct Options {
    /// The meters
    #[arg(group = "meters", value_name = "NAME")]
    names: Vec<String>,
    /// Every meter in this group
    #[arg(long, group = "meters", value_parser = clap::builder::NonEmptyStringValueParser::new(), value_name = "NAME")]
    group: Option<String>,
    /// Every meter
    #[arg(long, group = "meters")]
    all: bool,
    /// Only the days on which they were this provider's
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// The prices, as a TOML file
    #[arg(long, value_name = "FILE")]
    tariff: PathBuf,
    /// The month to bill, such as 2026-01
    #[arg(long, value_parser = arguments::month, required_unless_present = "from", conflicts_with_all = ["from", "to"])]
    month: Option<Range<Date>>,
    /// The first day to bill, in the tariff's time zone
    #[arg(long, value_parser = arguments::date, requires = "to", value_name = "DATE")]
    from: Option<Date>,
    /// The day after the last
    #[arg(long, value_parser = arguments::date, requires = "from", value_name = "DATE")]
    to: Option<Date>,
    /// Bill homes with missing data too, for what is known, and say so on their lines
    #[arg(long)]
    allow_missing: bool,
    /// What to print [default: table, or json with --json]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    #[command(flatten, next_help_heading = "The tariff's price list")]
    price_list: TableOptions,
}

pub(crate) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let days = options.from.zip(options.to).map(|(from, to)| from..to);
    let days = days
        .or(options.month.clone())
        .context("give --month, or --from and --to")?;
    ensure!(
        !days.is_empty(),
        "--to must be later than --from; for one day, give the next day as --to"
    );
    let (tariff, schedule) = tariff_file::load(&options.tariff, options.price_list, days)?;
    if let Some(only) = &options.provider {
        connection.providers(Some(only)).await?;
    }
    let biller = Biller {
        tariff,
        schedule,
        providers: Providers::new(connection).await?,
        only: options.provider.as_deref().or(connection.scope()),
    };
    let (meters, format) = (
        chosen(&options, connection).await?,
        Format::chosen(options.format, output),
    );
    let mut sheet = Sheet::open("bills", format, meters()).await?;
    let mut homes = meters()
        .err_into()
        .map_ok(|meter| biller.bill(meter))
        .try_buffered(AT_ONCE);
    let (mut billed, mut refused) = (0u64, 0u64);
    while let Some((meter, lines)) = homes.try_next().await? {
        let (standing, settings) = (meter.standing(), meter.settings.unwrap_or_default());
        let name = names::quote(&settings.name);
        let gaps: Vec<_> = lines.iter().filter_map(Line::gap).collect();
        // Otherwise one meter that is gone for good would fail every later run.
        if options.names.is_empty()
            && standing == Standing::Revoked
            && !lines.is_empty()
            && lines.iter().all(Line::has_no_data)
        {
            eprintln!("{name} is left out: it is revoked, and has no data for these days");
        } else if gaps.is_empty() || options.allow_missing {
            ensure!(
                !lines.is_empty() || options.names.is_empty(),
                "{name} was not that provider's on any of these days"
            );
            billed += lines.len() as u64;
            for line in &lines {
                sheet.push(line.row(&settings, &biller.tariff, format))?;
            }
        } else {
            refused += 1;
            eprintln!("{name} is not billed: {}", gaps.join("; "));
        }
    }
    ensure!(
        billed + refused > 0,
        "no meter matches; `gridseal meter list` shows the meters and their groups"
    );
    if billed > 0 {
        sheet.finish()?;
    }
    ensure!(
        refused == 0,
        "data is missing for {refused} of the meters; `gridseal readings gaps` shows when, and --allow-missing bills what is known"
    );
    Ok(())
}

type Meters = BoxStream<'static, Result<Meter, tonic::Status>>;

/// Gives the chosen meters each time that it is called. A mistyped name fails before any output.
async fn chosen(options: &Options, connection: &Connection) -> Result<impl Fn() -> Meters> {
    let (mut named, mut seen) = (Vec::new(), HashSet::new());
    for name in options.names.iter().filter(|name| seen.insert(*name)) {
        let request = GetMeterRequest { name: name.clone() };
        named.extend(
            connection
                .registry()
                .await?
                .get_meter(request)
                .await?
                .into_inner()
                .meter,
        );
    }
    // Not by provider: a meter that has left one still owes it for the days before.
    let request = ListMetersRequest {
        group: options.group.clone().unwrap_or_default(),
        ..Default::default()
    };
    let registry = connection.registry_channel().await?;
    Ok(move || match named.is_empty() {
        true => pages::meters(registry.clone(), request.clone()),
        false => stream::iter(named.clone()).map(Ok).boxed(),
    })
}

/// What the bills of one run share.
struct Biller<'a> {
    tariff: Tariff,
    schedule: Schedule,
    providers: Providers<'a>,
    /// The provider whose days are billed, if not every one's.
    only: Option<&'a str>,
}

impl Biller<'_> {
    async fn bill(&self, meter: Meter) -> Result<(Meter, Vec<Line>)> {
        let name = meter
            .settings
            .as_ref()
            .map_or("", |settings| &settings.name);
        let lines = self.lines(name, &meter).await;
        let lines = lines.with_context(|| format!("cannot bill {}", names::quote(name)))?;
        Ok((meter, lines))
    }

    async fn lines(&self, name: &str, meter: &Meter) -> Result<Vec<Line>> {
        let mut lines = Vec::new();
        for stretch in stretch::split(meter, self.schedule.days(), self.tariff.zone())? {
            if self.only.is_none_or(|only| only == stretch.provider) {
                let schedule = self.schedule.part(stretch.days.clone())?;
                let used = self
                    .providers
                    .usage(name, &stretch.holders, &schedule)
                    .await?;
                lines.push(Line::new(stretch, &self.tariff, &schedule, &used)?);
            }
        }
        Ok(lines)
    }
}
