//! Headless Chromium on the edge, driven by WebDriver.

use std::process::Command;

use anyhow::{Context, ensure};
use routepilot::lab::{Process, locate};
use serde_json::json;

use super::*;

const DRIVER: &str = "http://127.0.0.1:9515";
const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --no-proxy-server --hide-scrollbars";
/// WebDriver's name for the field that identifies an element.
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

pub struct Browser<'a> {
    lab: &'a Lab,
    session: String,
    _driver: Process,
}

fn call(lab: &Lab, method: &str, url: &str, body: &Value) -> anyhow::Result<Value> {
    let arguments = ["-s", "--noproxy", "*", "-m", "120", "-X", method, "--data-binary", "@-", url];
    let mut answer: Value = serde_json::from_str(&lab.edge.run("curl", &arguments, &body.to_string())?)?;
    ensure!(answer["value"]["error"].is_null(), "{url}: {}", answer["value"]["message"]);
    Ok(answer["value"].take())
}

impl<'a> Browser<'a> {
    pub fn start(lab: &'a Lab) -> anyhow::Result<Self> {
        let mut command = Command::new(locate("chromedriver")?);
        let driver = lab.edge.start(command.arg("--port=9515").env("TZ", "UTC"), &lab.path("driver.log"))?;
        wait_until("the driver listens", PATIENCE, || driver.log().contains("started successfully"))?;
        let mut flags: Vec<String> = FLAGS.split(' ').map(str::to_owned).collect();
        flags.push(format!("--user-data-dir={}", lab.path("browser").display()));
        flags.extend(nix::unistd::geteuid().is_root().then(|| "--no-sandbox".to_owned()));
        let wanted = json!({
            "goog:chromeOptions": {"args": flags, "binary": locate("chromium")?},
            "goog:loggingPrefs": {"browser": "SEVERE"},
        });
        let made = call(lab, "POST", &format!("{DRIVER}/session"), &json!({"capabilities": {"alwaysMatch": wanted}}))?;
        let session = format!("{DRIVER}/session/{}", made["sessionId"].as_str().context("no session")?);
        let browser = Self { lab, session, _driver: driver };
        browser.set_width(1_200)?;
        Ok(browser)
    }

    fn post(&self, path: &str, body: Value) -> anyhow::Result<Value> {
        call(self.lab, "POST", &format!("{}/{path}", self.session), &body)
    }

    pub fn set_width(&self, width: u32) -> Outcome {
        let screen = json!({"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false});
        self.post("goog/cdp/execute", json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": screen})).map(drop)
    }

    /// Loads it anew, as someone does who was sent the link.
    pub fn open(&self, url: &str) -> Outcome {
        self.post("url", json!({"url": "about:blank"}))?;
        self.post("url", json!({"url": url})).map(drop)
    }

    pub fn evaluate(&self, expression: &str) -> anyhow::Result<Value> {
        self.post("execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// Of each element that matches.
    pub fn texts(&self, selector: &str) -> anyhow::Result<Vec<String>> {
        let texts = format!("[...document.querySelectorAll({selector:?})].map(node => node.textContent)");
        Ok(serde_json::from_value(self.evaluate(&texts)?)?)
    }

    /// Until the first element that matches holds `text`, and the page is not loading.
    pub fn await_text(&self, selector: &str, text: &str) -> Outcome {
        let selector = format!("body:not([aria-busy=true]) {selector}");
        let mut last = Vec::new();
        let waited = wait_until(&format!("{selector} holds {text}"), PATIENCE, || {
            last = self.texts(&selector).unwrap_or_default();
            last.first().is_some_and(|first| first.contains(text))
        });
        waited
            .map(drop)
            .with_context(|| format!("it holds {last:?}, on {:?}", self.texts("body > :not(script, style)")))
    }

    /// A refresh may replace the element between finding it and using it, so that is tried again.
    fn act(&self, selector: &str, action: impl Fn(&str) -> anyhow::Result<Value>) -> Outcome {
        let attempt = || {
            let found = self.post("element", json!({"using": "css selector", "value": selector}))?;
            action(found[ELEMENT].as_str().context("no element")?)
        };
        attempt().or_else(|_| attempt()).map(drop)
    }

    pub fn click(&self, selector: &str) -> Outcome {
        self.act(selector, |id| self.post(&format!("element/{id}/click"), json!({})))
    }

    /// Replaces what the field holds.
    pub fn type_into(&self, selector: &str, text: &str) -> Outcome {
        // Control, A, release, and Backspace.
        let keys = format!("\u{E009}a\u{E000}\u{E003}{text}");
        self.act(selector, |id| self.post(&format!("element/{id}/value"), json!({"text": keys})))
    }

    /// Both ends are pixels from the element's middle.
    pub fn drag(&self, selector: &str, from: i32, to: i32) -> Outcome {
        self.act(selector, |id| {
            let go = |x: i32| json!({"type": "pointerMove", "origin": {ELEMENT: id}, "x": x, "y": 0});
            let press = |kind: &str| json!({"type": kind, "button": 0});
            let steps = [go(from), press("pointerDown"), go(to), press("pointerUp")];
            self.post("actions", json!({"actions": [{"type": "pointer", "id": "mouse", "actions": steps}]}))
        })
    }

    /// Errors of scripts, and whatever the content policy refused.
    pub fn complaints(&self) -> anyhow::Result<Vec<Value>> {
        let mut entries: Vec<Value> = serde_json::from_value(self.post("se/log", json!({"type": "browser"}))?)?;
        entries.retain(|entry| entry["source"] != "network");
        Ok(entries)
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        let _ = call(self.lab, "DELETE", &self.session, &json!({}));
    }
}
