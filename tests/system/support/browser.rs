//! Headless Chromium, driven through WebDriver.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};

use super::{Background, Program, eventually, free_address, http};

pub(crate) struct Browser {
    address: String,
    session: String,
    driver: Background,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub(crate) async fn start() -> Self {
        let (port, profile) = (free_address().port(), tempfile::tempdir().unwrap());
        let mut driver = Program::new("chromedriver").arg(format!("--port={port}"));
        driver.0.process_group(0).stderr(Stdio::null());
        let mut flags = Vec::from(
            [
                "--headless",
                "--disable-gpu",
                "--disable-quic",
                "--no-first-run",
                "--disable-background-networking",
                "--disable-component-update",
                "--disable-sync",
            ]
            .map(String::from),
        );
        flags.extend([
            format!("--user-data-dir={}", profile.path().display()),
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into(),
        ]);
        flags.extend(
            rustix::process::geteuid()
                .is_root()
                .then(|| "--no-sandbox".into()),
        );

        let mut browser = Self {
            address: format!("127.0.0.1:{port}"),
            session: String::new(),
            driver: driver.spawn(),
            _profile: profile,
        };
        eventually("the driver listens", async || {
            tokio::net::TcpStream::connect(&browser.address)
                .await
                .is_ok()
        })
        .await;
        let started = browser.post("", json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": flags } } } })).await;
        browser.session = format!("/{}", started["sessionId"].as_str().unwrap());
        browser
    }

    async fn try_post(&self, path: &str, body: Value) -> (u16, Value) {
        let (status, answer) = http::request(
            &self.address,
            &self.address,
            &format!("POST /session{}{path}", self.session),
            &body.to_string(),
        )
        .await
        .unwrap();
        (
            status,
            serde_json::from_str::<Value>(&answer).unwrap()["value"].take(),
        )
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        let (status, value) = self.try_post(path, body).await;
        assert_eq!(status, 200, "{value}");
        value
    }

    pub(crate) async fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url })).await;
    }

    /// The value of a JavaScript expression, or null while a page is being left.
    pub(crate) async fn evaluate(&self, expression: &str) -> Value {
        let (status, value) = self
            .try_post(
                "/execute/sync",
                json!({ "script": format!("return {expression}"), "args": [] }),
            )
            .await;
        if status == 200 { value } else { Value::Null }
    }

    /// The visible text of everything that `selector` matches.
    pub(crate) async fn texts(&self, selector: &str) -> Vec<String> {
        let texts = self
            .evaluate(&format!(
                "[...document.querySelectorAll({selector:?})].map(found => found.innerText ?? '')"
            ))
            .await;
        serde_json::from_value(texts).unwrap_or_default()
    }

    pub(crate) async fn wait_for(&self, selector: &str, expected: &[&str]) {
        eventually(&format!("{selector} shows {expected:?}"), async || {
            self.texts(selector).await == expected
        })
        .await;
    }

    /// Types `keys` and Enter into an element, which needs no mouse.
    pub(crate) async fn enter(&self, selector: &str, keys: &str) {
        let found = self
            .post(
                "/element",
                json!({ "using": "css selector", "value": selector }),
            )
            .await;
        let element = found
            .as_object()
            .unwrap()
            .values()
            .next()
            .unwrap()
            .as_str()
            .unwrap();
        self.post(
            &format!("/element/{element}/value"),
            json!({ "text": format!("{keys}\u{e007}") }),
        )
        .await;
    }

    pub(crate) async fn become_a_phone(&self) {
        let screen = json!({ "width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": true });
        self.post(
            "/goog/cdp/execute",
            json!({ "cmd": "Emulation.setDeviceMetricsOverride", "params": screen }),
        )
        .await;
    }
}

/// The browser is the driver's child, and goes with it.
impl Drop for Browser {
    fn drop(&mut self) {
        if let Some(group) = self
            .driver
            .child
            .id()
            .and_then(|id| Pid::from_raw(id as i32))
        {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}
