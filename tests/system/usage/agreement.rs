//! For seeded histories full of faults, every command gives the figures that the library gives
//! for the same readings. On PostgreSQL, so does the view. The library's own tests show that those
//! figures add up.

use std::collections::BTreeMap;
use std::ops::Range;

use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{GetSummaryRequest, GetTotalsRequest, TimeRange};
use gridseal_cli::Connection;
use gridseal_formats::parse_zone;
use gridseal_formats::series::{Calendar, Figure, Period, Periods};
use gridseal_meter::{Agent, Settings};
use gridseal_protocol::reading::Quantity::{self, Gas, Import};
use jiff::Timestamp;
use serde_json::{Value, json};

use super::history::History;
use super::{export, pick, totals};
use crate::support::{METER, Program, System, database, http};

const ZONE: &str = "Europe/Berlin";

/// `GRIDSEAL_TEST_HISTORIES` asks for more.
fn seeds() -> Range<u64> {
    let count = std::env::var("GRIDSEAL_TEST_HISTORIES").map_or(6, |count| count.parse().unwrap());
    0..count
}

struct Case<'a> {
    system: &'a System,
    meter: String,
    history: History,
    /// It cuts readings and periods at both ends.
    range: Range<u32>,
}

fn instant(time: u32) -> Timestamp {
    Timestamp::from_second(time.into()).unwrap()
}

fn unix(time: &Value) -> u32 {
    time.as_str()
        .unwrap()
        .parse::<Timestamp>()
        .unwrap()
        .as_second() as u32
}

fn thousandths(value: &Value) -> u64 {
    (value.as_f64().unwrap() * 1000.0).round() as u64
}

impl Case<'_> {
    fn flags(&self) -> String {
        let (from, to) = (instant(self.range.start), instant(self.range.end));
        format!("{} --from {from} --to {to} --timezone {ZONE}", self.meter)
    }

    fn figures(
        &self,
        quantity: Quantity,
        period: Option<Period>,
        range: Range<u32>,
    ) -> BTreeMap<u32, Figure> {
        let calendar = period.map(|period| Calendar::new(period, parse_zone(ZONE).unwrap()));
        self.history
            .figures(quantity, Periods::new(range, calendar), 1 << 20)
    }

    fn whole(&self, quantity: Quantity) -> Figure {
        self.figures(quantity, None, self.range.clone())[&self.range.start]
    }

    async fn check_periods(&self, period: Period, interval: &str, by: &str) {
        let mut expected = self.figures(Import, Some(period), self.range.clone());
        expected.retain(|_, figure| figure.value > 0);

        let mut found = BTreeMap::new();
        for row in totals(
            self.system,
            &format!("--interval {interval} --meter {}", self.flags()),
        )
        .await
        {
            let (start, end) = (unix(&row["start"]), unix(&row["end"]));
            let covered = u64::from(end - start) - row["import_missing_seconds"].as_u64().unwrap();
            found.insert(
                start,
                (row["import_milliwatt_hours"].as_u64().unwrap(), covered),
            );
        }
        found.retain(|_, (value, _)| *value > 0);
        let wanted = expected
            .iter()
            .map(|(start, f)| (*start, (f.value, f.covered_seconds)));
        assert_eq!(found, wanted.collect(), "totals of {} by {by}", self.meter);

        let mut found = BTreeMap::<u32, (u64, u64)>::new();
        let rows = export(self.system, &format!("--by {by} {}", self.flags())).await;
        for row in rows
            .iter()
            .filter(|row| row["quantity"] == "import" && row["value"] != 0)
        {
            let sum = found
                .entry(unix(&row["start"]).max(self.range.start))
                .or_default();
            sum.0 += thousandths(&row["value"]);
            sum.1 += thousandths(&row["estimated_value"]);
        }
        let wanted = expected
            .iter()
            .map(|(start, f)| (*start, (f.value, f.estimated_value)));
        assert_eq!(found, wanted.collect(), "export of {} by {by}", self.meter);
    }

    async fn check_whole(&self) {
        let (import, meter) = (self.whole(Import), &self.meter);
        let missing = self.range.len() as u64 - import.covered_seconds;
        let cli = |command| self.system.cli(command).words(&self.flags());

        let summary = cli("readings summary").json().await;
        assert_eq!(
            pick(
                [&summary],
                &["import_milliwatt_hours", "import_missing_seconds"]
            ),
            json!([[import.value, missing]]),
            "{meter}"
        );
        let gas = summary.get("gas_litres").map_or(0, thousandths);
        assert_eq!(gas, self.whole(Gas).value, "{meter}");

        let report = cli("readings completeness").json().await["meters"][0].take();
        assert_eq!(
            (
                thousandths(&report["value"]),
                pick([&report], &["estimated_seconds", "missing_seconds"])
            ),
            (import.value, json!([[import.estimated_seconds, missing]])),
            "{meter}"
        );

        let gaps = cli("readings gaps --register-spacing 1y").json().await["gaps"].take();
        let gaps = gaps
            .as_array()
            .unwrap()
            .iter()
            .filter(|gap| gap["quantity"] == "import");
        assert_eq!(
            gaps.map(|gap| gap["seconds"].as_u64().unwrap())
                .sum::<u64>(),
            missing,
            "{meter}"
        );

        let nem12 = cli("readings export --output file --format nem12 --by half-hour");
        nem12.succeeds().await;
        let inspect = Program::new(METER)
            .arg("inspect")
            .arg(self.system.path("file"));
        assert_eq!(
            thousandths(&inspect.json().await["import_wh"]),
            import.value,
            "{meter}"
        );

        let feed = cli("readings export --format greenbutton").succeeds().await;
        let value = |rest: &str| rest.split_once('<').unwrap().0.parse::<u64>().unwrap();
        let values = feed.split("<value>").skip(1).map(value);
        assert_eq!(values.sum::<u64>(), import.value + gas, "{meter}");
    }

    /// The console's zone is Paris, whose days are Berlin's.
    async fn check_console(&self, address: &str, root: &str, times: Range<u32>) {
        let days = self.figures(Import, Some(Period::Day), times.clone());
        let (start, day) = days.iter().nth(1 + days.len() / 3).unwrap();
        let date = parse_zone(ZONE)
            .unwrap()
            .to_datetime(instant(*start))
            .date();
        let path = format!("{root}meter?name={}&view=day&date={date}", self.meter);
        let page = http::get(address, &path).await.1;
        let shown = page
            .split_once("id=\"import\">")
            .map_or("", |(_, rest)| rest);
        let digits: String = shown
            .chars()
            .take_while(|c| *c != '<')
            .filter(char::is_ascii_digit)
            .collect();
        assert_eq!(
            digits.parse().unwrap_or(0),
            (day.value + 500) / 1000,
            "{path}"
        );
    }

    async fn check_released_calls(&self) {
        let connection = Connection::open(&self.system.cluster.context_path())
            .await
            .unwrap();
        let provider = connection.provider_of(&self.meter, None).await.unwrap();
        let request = GetSummaryRequest {
            meter: self.meter.clone(),
            range: Some(TimeRange {
                start: gridseal_api::time::timestamp(self.range.start),
                end: gridseal_api::time::timestamp(self.range.end),
            }),
        };
        let summary = ReadingServiceClient::new(provider)
            .get_summary(request)
            .await
            .unwrap();
        assert_eq!(
            summary.get_ref().import_milliwatt_hours,
            self.whole(Import).value
        );
    }

    async fn check_sql(&self, times: Range<u32>) {
        let Some(database) = self.system.databases.get("provider") else {
            return;
        };
        let query = async |query: String| {
            database::psql(database)
                .arg("-c")
                .arg(query)
                .succeeds()
                .await
        };
        let line = |seconds: u64, f: &Figure| {
            let missing = seconds - f.covered_seconds;
            format!(
                "{}|{}|{}|{missing}",
                f.value, f.estimated_value, f.estimated_seconds
            )
        };
        let (meter, from, to) = (
            &self.meter,
            instant(self.range.start),
            instant(self.range.end),
        );
        let found = query(format!(
            "SELECT * FROM usage_between('{meter}', 'import', '{from}', '{to}')"
        ))
        .await;
        assert_eq!(
            found,
            line(self.range.len() as u64, &self.whole(Import)),
            "{meter}"
        );

        for (quantity, name) in [(Import, "import"), (Gas, "gas")] {
            let found = query(format!(
                "SELECT extract(epoch FROM time)::bigint, value, estimated_value, estimated_seconds, missing_seconds
                 FROM usage WHERE meter = '{meter}' AND quantity = '{name}' ORDER BY time"
            ));
            let found = found.await;
            // The view has no rows before a meter's first reading or after its last.
            let found: Vec<_> = found
                .lines()
                .filter(|line| !line.ends_with("|0|0|0|900"))
                .collect();
            let mut expected = self.figures(quantity, Some(Period::QuarterHour), times.clone());
            expected.retain(|_, figure| *figure != Figure::default());
            for (found, (start, figure)) in found.iter().zip(&expected) {
                assert_eq!(
                    *found,
                    format!("{start}|{}", line(900, figure)),
                    "{meter} {name}"
                );
            }
            assert_eq!(found.len(), expected.len(), "{meter} {name}");
        }
    }
}

#[tokio::test]
async fn every_command_and_the_sql_view_give_the_same_figures() {
    let (system, mut fleet) = (System::start().await, 0);
    let (_console, address, root) = crate::console::start(&system).await;
    for seed in seeds() {
        let (history, times) = (History::random(seed), History::times(seed));
        let name = format!("seed-{seed}");
        let meter = system.meter(&name, "").await;
        let outbox = Agent::open(&meter.dir, Settings::default())
            .unwrap()
            .outbox();
        outbox.add(&history.0).await.unwrap();
        drop(outbox);
        meter.once("").succeeds().await;
        system.summary_at(&name, history.0.len() as u64).await;

        let case = Case {
            system: &system,
            meter: name,
            history,
            range: times.start + 40_001 + seed as u32..times.end - 5003,
        };
        case.check_periods(Period::QuarterHour, "15m", "quarter-hour")
            .await;
        case.check_periods(Period::Day, "1d", "day").await;
        case.check_periods(Period::Month, "1month", "month").await;
        case.check_whole().await;
        case.check_console(&address, &root, times.clone()).await;
        case.check_released_calls().await;
        case.check_sql(times.clone()).await;
        fleet += case.figures(Import, None, times.clone())[&times.start].value;
    }

    for meters in ["gateway", "--all"] {
        let months = totals(&system, &format!("{meters} --interval 1month")).await;
        let exact = |month: &Value| month["import_milliwatt_hours"].as_u64().unwrap();
        assert_eq!(months.iter().map(exact).sum::<u64>(), fleet, "{meters}");
    }
    let connection = Connection::open(&system.cluster.context_path())
        .await
        .unwrap();
    let provider = connection.provider_of("seed-0", None).await.unwrap();
    let request = GetTotalsRequest {
        station: "gateway".into(),
        ..Default::default()
    };
    let hours = ReadingServiceClient::new(provider)
        .get_totals(request)
        .await
        .unwrap();
    let hours = hours.get_ref().totals.iter();
    assert_eq!(
        hours.map(|hour| hour.import_milliwatt_hours).sum::<u64>(),
        fleet
    );
}
