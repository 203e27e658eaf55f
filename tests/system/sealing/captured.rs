//! A station with all of a gateway's keys reads nothing, and makes nothing wrong.

use std::path::Path;

use gridseal_api::time;
use gridseal_api::v1::delivery::Content;
use gridseal_api::v1::{Delivery, Role};
use gridseal_protocol::reading::Reading;
use serde_json::{Value, json};

use super::station::{Station, delivery};
use super::{
    alarms, forgeries, half_hour, load, reading, send_bare, series, unsealed, until_alarm,
    until_values,
};
use crate::support::{Meter, Radio, System, eventually, p1};

const RADIO: &str = "--transport udp --radio-only";
/// Of `flat`, after a correction, a void and an erasure.
const SETTLED: [u64; 5] = [999, 2, 4, 6, 7];
/// For so many seconds, `shop` has a reading in each.
const SECONDS: u64 = 100;

struct Street {
    station: Station,
    /// It sends files, and has a standby.
    flat: Meter,
    /// It has a P1 port.
    shop: Meter,
    /// The time of the shop's first reading.
    opened_at: u64,
    /// How many readings the station has made up for `control`, which does not seal.
    made_up: u64,
    system: System,
}

#[tokio::test]
async fn whatever_a_captured_station_does_nothing_stored_is_wrong_and_everything_arrives() {
    let mut system = System::start().await;
    system.add(Role::Gateway, "north", "aggregator").await;
    let flat = system.meter("flat", "--station gateway --standby north");
    let shop = system.meter("shop", "--station gateway --suite salem");
    let light = system.meter("light", "--station gateway --suite ban");
    let (flat, shop, light) = (flat.await, shop.await, light.await);
    Radio::profile(&system, "control", "--station gateway").await;
    let mut street = Street {
        station: Station::capture(&mut system).await,
        flat,
        shop,
        opened_at: time::now() - 3600,
        made_up: 0,
        system,
    };

    street.one_reading_makes_a_small_frame(&light).await;
    street.live_honestly().await;
    street.reorder_a_correction().await;
    street.forge().await;
    street.withhold().await;
    street.wind_the_clock_back().await;
}

impl Street {
    async fn one_reading_makes_a_small_frame(&mut self, meter: &Meter) {
        let sent = send_bare(meter, reading(half_hour(0), 509));
        self.station.serving(sent).await;
        until_values(&self.system, "light", &[509]).await;
        let frames = self.station.heard.iter().map(|heard| heard.frame_bytes);
        assert!(matches!(frames.max(), Some(45..=52)));
    }

    async fn live_honestly(&mut self) {
        let Self {
            system, flat, shop, ..
        } = &self;
        let opened_at = self.opened_at;
        let telegram = |n| p1::telegram_at(1, (opened_at + n) as i64, 1000 + n);
        let path = system.path("port");
        // An agent keeps its own stamps clear of its last reading, unless that is far ahead of them.
        let seconds = (0..SECONDS).chain([1500]);
        std::fs::write(&path, String::from_iter(seconds.map(telegram))).unwrap();
        let runs = [
            flat.command("alarm tamper"),
            flat.send(0..6, RADIO),
            load(flat, &[(half_hour(0), 999)], RADIO),
            shop.command("alarm power-lost"),
            shop.once(RADIO)
                .words("--report-interval 0 --input")
                .arg(path),
        ];
        for run in runs {
            self.station.serving(run.succeeds()).await;
        }
        let system = &self.system;
        until_values(system, "flat", &[999, 2, 3, 4, 5, 6]).await;
        system.summary_at("shop", SECONDS + 1).await;
        assert_eq!(alarms(system, "shop").await, ["power-lost"]);

        let lately = jiff::Timestamp::from_second(opened_at as i64 + 1800).unwrap();
        for words in [
            "void flat --from 2024-01-01T01:00 --to 2024-01-01T01:30 --reason wrong",
            "erase flat --from 2024-01-01T02:00 --to 2024-01-01T02:30",
            &format!("erase shop --from {lately}"),
        ] {
            let command = system.cli("readings").words(words).arg("--yes");
            command.succeeds().await;
        }
        assert_eq!(alarms(system, "shop").await, [""; 0]);
    }

    /// The provider has seen neither value, gets the correction first, and is told that it is the older.
    async fn reorder_a_correction(&mut self) {
        self.station.withholds = true;
        let before = self.station.heard.len();
        for used in [700, 7] {
            let run = load(&self.flat, &[(half_hour(6), used)], RADIO);
            self.station.serving(run.succeeds()).await;
        }
        let held = self.station.heard[before..].iter().rev();
        let held: Vec<_> = held.map(|heard| heard.delivery.clone()).collect();
        for (received_at, delivery) in (time::now() - 100..).zip(held) {
            let delivery = Delivery {
                received_at,
                ..delivery
            };
            self.pass_on(vec![delivery]).await;
        }
        until_values(&self.system, "flat", &SETTLED).await;
    }

    async fn forge(&mut self) {
        let send = self.system.cli("command send flat read-now");
        send.succeeds().await;
        let command = self.station.command_for("flat").await;
        let before = self.stored().await;

        let lies = [forgeries::lies(), forgeries::results_of(&command).into()].concat();
        let mut forged = vec![Delivery {
            content: Some(Content::CommandDelivered(command.number())),
            ..delivery("flat", Vec::new())
        }];
        for pair @ [meter, _] in [["flat", "shop"], ["shop", "flat"]] {
            let [own, others] = pair.map(|name| self.station.payloads_of(name));
            for payload in forgeries::payloads(&own, &others, &lies) {
                forged.extend(forgeries::deliveries(meter, &payload));
            }
        }
        self.pass_on(forged).await;

        let system = &self.system;
        assert_eq!(self.stored().await, before);
        assert_eq!(system.command_states("flat").await, ["queued"]);
        assert_eq!(
            alarms(system, "flat").await,
            ["items-do-not-open", "tamper", "unsealed-data"]
        );
        assert_eq!(
            alarms(system, "shop").await,
            ["items-do-not-open", "unsealed-data"]
        );
        assert!(series(system, "flat").await["unopened"].as_u64() > Some(100));
    }

    /// It acknowledges, passes nothing on, and hands out false receipts. So only the standby can help.
    async fn withhold(&mut self) {
        let Self {
            station,
            system,
            flat,
            ..
        } = self;
        station.serving(flat.send(7..10, RADIO).succeeds()).await;
        let receipts = forgeries::receipts(&station.payloads_of("flat"), &station.receipts);
        station.false_receipts = receipts.into();

        let run = flat.command("run --log error --receipt-interval 4s --poll-interval 200ms");
        let agent = run.words(RADIO).spawn();
        let everything = [&SETTLED[..], &[8, 9, 10]].concat();
        let mended = async {
            until_values(system, "flat", &everything).await;
            until_alarm(system, "flat", "receipts-overdue").await;
            eventually("the command has run", async || {
                system.command_states("flat").await == ["executed"]
            })
            .await;
        };
        station.serving(mended).await;
        agent.stop().await;
        eventually("the standby has passed everything on", async || {
            system.backlog("north").await == 0
        })
        .await;
        self.pass_on(Vec::new()).await;
        let (station, system) = (&mut self.station, &self.system);
        let believed = alarms(system, "flat").await;
        assert!(!believed.contains(&"meter-rolled-back".to_owned()));
        let series = series(system, "flat").await;
        assert_eq!(json!([series["missing"], series["lost"]]), json!([0, 0]));

        station.withholds = false;
        station.false_receipts.clear();
        let all = station.heard.iter().map(|heard| heard.delivery.clone());
        let (all, before) = (all.collect(), self.stored().await);
        self.pass_on(all).await;
        assert_eq!(self.stored().await, before);
        assert_eq!(alarms(&self.system, "flat").await, believed);
    }

    /// A telegram with no time of its own is then stamped with a second that has a reading.
    async fn wind_the_clock_back(&mut self) {
        let listed = async |system: &System| system.cli("readings list shop").json().await;
        let before = listed(&self.system).await;
        let items = series(&self.system, "shop").await["items"].as_u64();
        self.station.set_clock(self.opened_at + 5);
        let path = self.system.path("port");
        std::fs::write(&path, p1::clockless(1, 5000)).unwrap();
        let run = self.shop.once(RADIO).words("--retry-after 100ms --input");
        self.station.serving(run.arg(path).succeeds()).await;
        self.pass_on(Vec::new()).await;

        until_alarm(&self.system, "shop", "clock-set").await;
        let with_both = items.map(|items| items + 2);
        assert_eq!(
            series(&self.system, "shop").await["items"].as_u64(),
            with_both
        );
        assert_eq!(listed(&self.system).await, before);
    }

    /// Returns once the provider has been offered all of `deliveries`. That it then stores a reading
    /// which is made up for `control` also shows that only the seal protects the others.
    async fn pass_on(&mut self, mut deliveries: Vec<Delivery>) {
        let made_up = unsealed(reading(half_hour(self.made_up), 666));
        deliveries.push(delivery("control", made_up));
        self.station.pass_on(deliveries).await;
        self.made_up += 1;
        self.system.summary_at("control", self.made_up).await;
    }

    /// All that the provider believes of the two meters, but for alarms.
    async fn stored(&self) -> Vec<Value> {
        let mut stored = Vec::new();
        for meter in ["flat", "shop"] {
            for query in ["readings list", "readings summary", "command list"] {
                stored.push(self.system.cli(query).arg(meter).json().await);
            }
            let series = series(&self.system, meter).await;
            stored.push(json!([series["items"], series["missing"], series["lost"]]));
        }
        stored
    }
}

/// Whether any file in or below `dir` holds `bytes`.
fn holds(dir: &Path, bytes: &[u8]) -> bool {
    let mut paths = std::fs::read_dir(dir).unwrap().map(|it| it.unwrap().path());
    paths.any(|path| match std::fs::read(&path) {
        Ok(content) => content.windows(bytes.len()).any(|part| part == bytes),
        Err(_) => path.is_dir() && holds(&path, bytes),
    })
}

/// The aggregator's disk shows what was inside the gateway's link, whose own encryption is no
/// obstacle to whoever has the gateway.
#[tokio::test]
async fn a_sealed_value_is_neither_on_a_gateways_disk_nor_in_its_link() {
    let mut system = System::start().await;
    let distinctive = |value| Reading {
        value,
        ..reading(half_hour(0), 0)
    };
    let (secret, control) = (distinctive(7_654_321_987), distinctive(6_543_219_871));
    let encoding = |reading| *unsealed(reading).last_chunk::<5>().unwrap();
    let meter = system.meter("sealed", "").await;
    let mut radio = Radio::enrolled(&system, "control", "").await;
    system.stop("provider").await;
    send_bare(&meter, secret).await;
    radio.exchange(&unsealed(control)).await;
    eventually("the aggregator has both", async || {
        system.backlog("gateway").await == 0
    })
    .await;

    assert!(holds(&meter.dir, &encoding(secret)));
    for station in ["gateway", "aggregator"] {
        let dir = system.path(station);
        assert!(holds(&dir, &encoding(control)), "{station}");
        assert!(!holds(&dir, &encoding(secret)), "{station}");
    }
    system.launch("provider").await;
    until_values(&system, "sealed", &[7_654_321]).await;
}
