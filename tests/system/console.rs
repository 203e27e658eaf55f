//! The console, on real services.

use crate::support::{Background, Browser, Meter, System, eventually, http};

const MARKUP: &str = "<img src=x onerror=alert(1)> & \"co\"";

/// The console, its address, and the path that holds its token.
pub(crate) async fn start(system: &System) -> (Background, String, String) {
    let mut console = system
        .cli("console --listen 127.0.0.1:0 --timezone Europe/Paris")
        .spawn();
    let url = console.line().await;
    let (address, path) = url
        .strip_prefix("http://")
        .unwrap()
        .split_once('/')
        .unwrap();
    (console, address.to_owned(), format!("/{path}"))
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
        meter.contains("Cannot reach the provider") && meter.contains(">Enrolled<"),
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
async fn a_browser_finds_a_meter_whose_chart_agrees_with_the_provider() {
    let system = System::start().await;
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
        browser.texts(".service .badge").await == ["Healthy"; 5]
    })
    .await;
    assert_eq!(browser.texts(".figures dd").await, ["1", "0", "59", "1"]);
    assert_eq!(browser.texts("td a").await, [MARKUP]);
    assert_eq!(
        browser
            .evaluate("document.querySelector('.loading').checkVisibility()")
            .await,
        false
    );

    browser.enter("header a[href=meters]", "").await;
    browser.wait_for(".pager a", &["Next page"]).await;
    browser.enter("a[rel=next]", "").await;
    eventually("the second page shows", async || {
        browser.texts("td a").await.len() == 11
    })
    .await;
    browser.enter("input[name=q]", "<IMG").await;
    browser.wait_for("td a", &[MARKUP]).await;
    browser.enter("td a", "").await;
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
