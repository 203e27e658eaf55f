//! The console, on real services.

use gridseal_api::v1::Role;
use serde_json::Value;

use crate::support::{Background, Browser, Meter, System, column, eventually, http};

const MARKUP: &str = "<img src=x onerror=alert(1)> & \"co\"";
/// In the list of meters.
const NAMES: &str = ".meters td:first-child a";

/// The console, its address, and the path that holds its token.
pub(crate) async fn start(system: &System) -> (Background, String, String) {
    start_as(system, "").await
}

async fn start_as(system: &System, person: &str) -> (Background, String, String) {
    let mut console = system
        .cli("console --listen 127.0.0.1:0 --timezone Europe/Paris")
        .words(person)
        .spawn();
    let url = console.line().await;
    let (address, path) = url
        .strip_prefix("http://")
        .unwrap()
        .split_once('/')
        .unwrap();
    (console, address.to_owned(), format!("/{path}"))
}

/// What lies between each `before` and the next `after`.
fn between<'a>(page: &'a str, before: &str, after: &str) -> Vec<&'a str> {
    let rests = page.split(before).skip(1);
    rests
        .map(|rest| rest.split_once(after).unwrap().0)
        .collect()
}

/// The text of the element with this id, or nothing.
fn text<'a>(page: &'a str, id: &str) -> &'a str {
    let found = between(page, &format!("id=\"{id}\">"), "<");
    found.first().copied().unwrap_or_default()
}

fn linked_meters(page: &str) -> Vec<&str> {
    between(page, "href=\"meter?name=", "\"")
}

/// The sum of a field in watt-hours, as the console writes it.
fn kilowatt_hours(rows: &Value, field: &str) -> String {
    let rows = rows.as_array().unwrap().iter();
    let sum: u64 = rows.filter_map(|row| row[field].as_u64()).sum();
    format!("{}.{:03} kWh", sum / 1000, sum % 1000)
}

/// Adds the provider `hasty` with the meter `quiet`, and waits until it has found that silent for good.
async fn add_a_silent_meter(system: &mut System) {
    let setting = ("hasty/GRIDSEAL_SILENT_AFTER".to_owned(), "1s".to_owned());
    system.cluster.environment.push(setting);
    system.add(Role::Provider, "hasty", "").await;
    let quiet = system
        .meter("quiet", "--provider hasty --group north")
        .await;
    quiet.send(0..4, "").succeeds().await;
    system.summary_at("quiet", 4).await;
    eventually("it is silent", async || {
        system.cli("meter show quiet").try_json().await["silent"] == true
    })
    .await;
}

#[tokio::test]
async fn each_count_leads_to_its_meters_and_sums_are_those_of_the_commands() {
    let mut system = System::start().await;
    let join = async |name: &str, choices: &str, half_hours| {
        let meter = system.meter(name, choices).await;
        meter.send(0..half_hours, "").succeeds().await;
        system.summary_at(name, half_hours).await;
        meter
    };
    let (home, ..) = tokio::join!(
        join("home", "--group north", 6),
        join("far", "--station aggregator", 2),
        system.meter("new", ""),
        system.cli("meter add invited --group north").succeeds(),
        system.cli("meter add gone").succeeds(),
    );
    system.cli("meter revoke gone").succeeds().await;
    home.command("alarm tamper").succeeds().await;
    home.once("").succeeds().await;
    add_a_silent_meter(&mut system).await;
    let clerk = system
        .person("clerk", "read-only --provider provider")
        .await;
    let ((_console, address, root), (_scoped, clerks_address, clerks_root)) =
        tokio::join!(start(&system), start_as(&system, &clerk));
    let get = async |path: &str| http::get(&address, &format!("{root}{path}")).await.1;
    let lists = async |query: &str, expected: &[&str]| {
        eventually(&format!("{query} lists {expected:?}"), async || {
            linked_meters(&get(query).await) == expected
        })
        .await;
    };

    let statuses = [
        ("online", &["far", "home"][..]),
        ("silent", &["quiet"]),
        ("unheard", &["invited", "new"]),
        ("revoked", &["gone"]),
    ];
    for (status, meters) in statuses {
        let (link, count) = (format!("meters?status={status}"), meters.len().to_string());
        eventually(&format!("{count} are {status}"), async || {
            let overview = get("").await;
            text(&overview, status) == count && overview.contains(&format!("href=\"{link}\""))
        })
        .await;
        lists(&link, meters).await;
    }
    lists("meters?group=north", &["home", "invited", "quiet"]).await;
    lists("meters?group=north&status=online", &["home"]).await;
    lists("meters?station=aggregator", &["far"]).await;
    lists("meters?status=invited", &["invited"]).await;
    assert!(get("meters?status=asleep").await.contains("no status"));
    let silent = system.cli("meter list --silent").json().await["meters"].take();
    for path in ["meters?status=silent", "meter?name=quiet"] {
        let mut page = String::new();
        eventually("its provider answers in time", async || {
            page = get(path).await;
            page.contains("badge warn\">Silent<")
        })
        .await;
        assert!(!page.contains("badge good"), "{page}");
        assert_eq!(
            between(&page, "datetime=\"", "\""),
            column(&silent, "last_seen")
        );
    }

    lists("alarms?kind=tamper", &["home"]).await;
    let alarms = system.cli("alarms list").json().await["alarms"].take();
    assert_eq!(
        linked_meters(&get("alarms").await),
        column(&alarms, "meter")
    );
    lists("alarms?meter=home", &["home"]).await;
    assert!(get("alarms?meter=hoem").await.contains("Not available"));

    // Of six half hours, two and four, the first n use 1 + 2 + ... + n watt-hours.
    for (query, meters, import) in [
        ("", "--all", "0.034 kWh"),
        ("station=gateway", "gateway", "0.031 kWh"),
        (
            "group=north&head=home",
            "--group north --head home",
            "0.010 kWh",
        ),
    ] {
        let page = get(&format!("energy?date=2024-01-01&{query}")).await;
        let day = "--timezone Europe/Paris --from 2024-01-01 --to 2024-01-02";
        let totals = system.cli("readings totals").words(meters).words(day);
        let totals = totals.json().await["totals"].take();
        assert_eq!(text(&page, "import"), import, "{page}");
        assert_eq!(kilowatt_hours(&totals, "import_wh"), import);
        assert!(page.contains("Some use is missing for"), "{page}");
        if query.contains("head") {
            // In the third hour `quiet` is missing, so the head's 11 Wh of it are no loss.
            for (id, expected) in [
                ("head", "0.021"),
                ("unaccounted", "0.011"),
                ("loss", "0.000"),
            ] {
                assert_eq!(text(&page, id), format!("{expected} kWh"), "{page}");
                assert_eq!(
                    text(&page, id),
                    kilowatt_hours(&totals, &format!("{id}_wh"))
                );
            }
            assert!(page.contains("in 2 of 24 hours"), "{page}");
        }
    }
    for (query, refusal) in [
        ("station=nowhere", "no station"),
        ("group=south", "No meter is in the group"),
        ("group=north&station=gateway", "not both"),
        ("date=soon", "is not a date"),
    ] {
        let page = get(&format!("energy?{query}")).await;
        assert!(page.contains(refusal), "{page}");
    }

    for path in [
        "",
        "meters?status=silent",
        "alarms",
        "energy?date=2024-01-01",
    ] {
        let page = http::get(&clerks_address, &format!("{clerks_root}{path}"))
            .await
            .1;
        assert!(!page.contains("quiet") && !page.contains("hasty"), "{page}");
        if path.starts_with("energy") {
            assert_eq!(text(&page, "import"), "0.024 kWh");
        }
    }

    system.stop("hasty").await;
    let get = async |path: &str| http::get(&address, &format!("{root}{path}")).await.1;
    let overview = get("").await;
    assert_eq!(
        ["online", "silent", "revoked"].map(|id| text(&overview, id)),
        ["Unknown", "Unknown", "1"]
    );
    for (path, notice) in [
        ("", "Not every meter can be counted"),
        ("meters?status=silent", "Some meters may be left out"),
        ("meters?q=quiet", "badge plain\">Unknown<"),
        ("alarms", "Cannot reach the provider"),
        ("energy?date=2024-01-01", "Cannot reach the provider"),
    ] {
        let page = get(path).await;
        assert!(
            page.contains(notice) && text(&page, "import").is_empty(),
            "{page}"
        );
    }

    // Now the providers count fewer meters than the registry does.
    system.cli("service revoke hasty").succeeds().await;
    eventually("the rest are counted, and the lack is named", async || {
        let overview = get("").await;
        ["online", "silent", "unheard"].map(|id| text(&overview, id)) == ["2", "0", "2"]
            && overview.contains("Cannot ask hasty")
    })
    .await;
}

#[tokio::test]
async fn a_meters_page_has_its_registers_gas_estimates_and_details() {
    let system = System::start().await;
    let meter = system.meter("m", "").await;
    let attribute = system.cli("meter set-attributes m");
    attribute
        .arg(format!("street_address={MARKUP}"))
        .succeeds()
        .await;
    let rows: String = [
        ("import", 1, "01T23", 1_000_000, "Wh"),
        ("import", 1, "02T11", 1_002_000, "Wh"),
        ("import", 1, "03T11", 1_008_000, "Wh"),
        // Read days before the electricity last was.
        ("gas", 0, "01T08", 70_000, "L"),
        ("gas", 0, "01T09", 70_250, "L"),
    ]
    .map(|(quantity, tariff, hour, value, unit)| {
        let time = format!("2024-01-{hour}:00:00Z");
        format!("m,0,{quantity},register,{tariff},{time},{time},{value},{unit},actual,false\n")
    })
    .concat();
    let header = "meter,device,quantity,kind,tariff,start,end,value,unit,quality,restarted";
    std::fs::write(system.path("in.csv"), format!("{header}\n{rows}")).unwrap();
    meter
        .once("--input")
        .arg(system.path("in.csv"))
        .succeeds()
        .await;
    system.summary_at("m", 5).await;
    let (_console, address, root) = start(&system).await;
    let get = async |query: &str| {
        http::get(&address, &format!("{root}meter?name=m{query}"))
            .await
            .1
    };

    let week = get("").await;
    assert_eq!(
        ["import", "import-estimated", "gas", "sealed"].map(|id| text(&week, id)),
        ["8.000 kWh", "", "0.250 m³", "Yes"],
        "{week}"
    );
    for part in [
        "<td>Import, tariff 1</td><td>1,008.000 kWh</td><td>3 Jan 2024, 12:00</td>",
        "is an estimate in each, but measured in the total",
        "<td>Gas</td><td>70.250 m³</td><td>1 Jan 2024, 10:00</td>",
        "<dt>Street address</dt><dd>&lt;img src=x onerror=alert(1)&gt; &amp; &quot;co&quot;</dd>",
    ] {
        assert!(week.contains(part), "{part} is not in {week}");
    }

    // The day has half of the 6 kWh between its noon and the next.
    let day = get("&view=day&date=2024-01-02").await;
    let summary = "readings summary m --timezone Europe/Paris --from 2024-01-02 --to 2024-01-03";
    let summary = system.cli(summary).json().await;
    assert_eq!(
        [&summary["import_wh"], &summary["import_estimated_wh"]],
        [5000, 3000]
    );
    assert_eq!(
        ["import", "import-estimated", "gas"].map(|id| text(&day, id)),
        ["5.000 kWh", "of which 3.000 kWh estimated", ""],
        "{day}"
    );
    assert!(
        day.contains("<td>1,002.000 kWh</td>") && !day.contains("1,008"),
        "{day}"
    );
    assert_eq!(day.matches("<rect class=\"estimated import\"").count(), 48);
}

#[tokio::test]
async fn it_answers_only_to_its_token_and_its_own_host_and_changes_nothing() {
    let system = System::start().await;
    system
        .cli("console --listen 0.0.0.0:0")
        .fails(&["loopback only"])
        .await;
    let (_console, address, root) = start(&system).await;
    assert_ne!(start(&system).await.2, root);

    assert!(
        matches!(http::get(&address, &format!("{root}meters")).await, (200, page) if page.contains("There are no meters yet"))
    );
    let without_slash = root.trim_end_matches('/');
    assert_eq!(http::get(&address, without_slash).await.0, 307);
    for path in [
        "/",
        "/meters",
        "/0123456789abcdef0123456789abcdef/",
        &root[..root.len() - 2],
    ] {
        assert_eq!(http::get(&address, path).await.0, 401, "{path}");
    }
    for host in ["rebound.example", "127.0.0.1.rebound.example:80", ""] {
        assert_eq!(
            http::request(&address, host, &format!("GET {root}"), "")
                .await
                .unwrap()
                .0,
            403,
            "{host}"
        );
    }
    assert_eq!(
        http::request(&address, &address, &format!("POST {root}meters"), "")
            .await
            .unwrap()
            .0,
        405
    );
}

#[tokio::test]
async fn a_download_has_the_windows_readings_and_an_outage_is_named() {
    let mut system = System::start().await;
    system
        .meter("m", "")
        .await
        .send(0..200, "")
        .succeeds()
        .await;
    system.summary_at("m", 200).await;
    let (_console, address, root) = start(&system).await;
    let rows = async |query: &str| {
        http::get(&address, &format!("{root}readings.csv?name=m{query}"))
            .await
            .1
            .lines()
            .count()
            - 1
    };
    assert_eq!(
        (rows("").await, rows("&view=day&date=2024-01-02").await),
        (200, 48)
    );

    system.stop("provider").await;
    let (overview, meter) = (
        http::get(&address, &root).await.1,
        http::get(&address, &format!("{root}meter?name=m")).await.1,
    );
    assert!(
        overview.contains(">Down<")
            && overview.contains(">Unknown<")
            && overview.contains("Nothing expires"),
        "{overview}"
    );
    assert!(
        meter.contains("Cannot reach the provider") && meter.contains(">Unknown<"),
        "{meter}"
    );
    assert_eq!(
        http::get(&address, &format!("{root}readings.csv?name=m"))
            .await
            .0,
        502
    );
}

#[tokio::test]
#[ignore = "needs Chromium and its driver"]
async fn a_browser_finds_the_silent_meter_and_a_chart_that_agrees_with_the_provider() {
    let mut system = System::start().await;
    let meter = Meter::at(system.path("marked-up"));
    meter
        .enroll(&system.cli("meter add").arg(MARKUP).succeeds().await)
        .succeeds()
        .await;
    meter.command("alarm tamper").succeeds().await;
    // The 10th and 11th of January are missing.
    meter.send(0..430, "").succeeds().await;
    meter.send(526..700, "").succeeds().await;
    let others: String = (0..60).map(|n| format!("flat-{n:02}\n")).collect();
    std::fs::write(system.path("meters.csv"), format!("name\n{others}")).unwrap();
    system
        .cli("meter import meters.csv --output tokens.csv")
        .succeeds()
        .await;
    system.cli("meter revoke flat-00").succeeds().await;
    add_a_silent_meter(&mut system).await;
    let summary = async |period| {
        system
            .cli("readings summary --timezone Europe/Paris")
            .arg(MARKUP)
            .words(period)
            .try_json()
            .await
    };
    eventually("the readings are in", async || {
        summary("").await["readings"] == 604
    })
    .await;

    let ((_console, address, root), browser) = tokio::join!(start(&system), Browser::start());
    // The page gives a service only a few seconds, and the browser's start takes the machine.
    eventually("every service answers in time", async || {
        browser.open(&format!("http://{address}{root}")).await;
        browser.texts(".service .badge").await == ["Healthy"; 6]
    })
    .await;
    assert_eq!(
        browser.texts(".figures strong").await,
        ["1", "1", "59", "1"]
    );
    assert!(browser.texts("td a").await.contains(&MARKUP.to_owned()));
    assert_eq!(
        browser
            .evaluate("document.querySelector('.loading').checkVisibility()")
            .await,
        false
    );

    browser.enter(".figures a:has(#silent)", "").await;
    browser.wait_for(NAMES, &["quiet"]).await;
    browser.enter(NAMES, "").await;
    browser.wait_for("h1", &["quiet"]).await;
    browser.wait_for("#status", &["Silent"]).await;

    browser.enter("header a[href=meters]", "").await;
    browser.wait_for(".pager a", &["Next page"]).await;
    browser.enter("a[rel=next]", "").await;
    eventually("the second page shows", async || {
        browser.texts(NAMES).await.len() == 12
    })
    .await;
    browser.enter("input[name=q]", "<IMG").await;
    browser.wait_for(NAMES, &[MARKUP]).await;
    browser.enter(NAMES, "").await;
    browser.wait_for("h1", &[MARKUP]).await;
    assert_eq!(browser.evaluate("document.images.length").await, 0);

    for (link, title, period, gaps) in [
        (
            ".switch a:last-child",
            "January 2024",
            "--from 2024-01-01 --to 2024-02-01",
            2 + 16,
        ),
        (
            ".switch a:first-child",
            "Monday 15 January 2024",
            "--from 2024-01-15 --to 2024-01-16",
            18,
        ),
        (
            ".switch a:nth-child(2)",
            "Week of 15 January 2024",
            "--from 2024-01-15 --to 2024-01-22",
            168 - 15,
        ),
        (
            "a[rel=prev]",
            "Week of 8 January 2024",
            "--from 2024-01-08 --to 2024-01-15",
            48,
        ),
    ] {
        browser.enter(link, "").await;
        browser.wait_for(".stepper strong", &[title]).await;
        let watt_hours = |text: &str| {
            text.replace([',', '.'], "")
                .trim_end_matches(" kWh")
                .parse::<u64>()
                .unwrap_or(0)
        };
        let bars: Vec<String> = serde_json::from_value(browser.evaluate("[...document.querySelectorAll('.chart g title')].map(title => title.textContent.split(': ')[1].split(' ')[0])").await).unwrap();
        let expected = summary(period).await["import_wh"].as_u64().unwrap();
        assert_eq!(
            (
                watt_hours(&browser.texts("#import").await[0]),
                bars.iter().map(|bar| watt_hours(bar)).sum()
            ),
            (expected, expected),
            "{title}"
        );
        assert_eq!(browser.texts("rect.gap").await.len(), gaps, "{title}");
    }

    browser.become_a_phone().await;
    for page in [
        browser.evaluate("location.href").await.as_str().unwrap(),
        &format!("http://{address}{root}"),
        &format!("http://{address}{root}meters"),
        &format!("http://{address}{root}alarms"),
        &format!("http://{address}{root}energy?date=2024-01-01&head=quiet"),
    ] {
        browser.open(page).await;
        assert_eq!(
            browser
                .evaluate("document.documentElement.scrollWidth")
                .await,
            360,
            "{page}"
        );
    }
}
