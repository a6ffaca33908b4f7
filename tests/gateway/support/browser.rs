//! Headless Chromium, driven over WebDriver.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Connection, Request, eventually, free_port, text};

pub struct Browser {
    driver: Child,
    port: u16,
    session: String,
    profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let (port, mut command) = (free_port(), Command::new("chromedriver"));
        command.arg(format!("--port={port}")).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let mut browser = Self {
            driver: command.spawn().expect("chromedriver is not installed"),
            port,
            session: String::new(),
            profile: TempDir::new().unwrap(),
        };
        eventually(|| Connection::socket(port).is_ok());

        let profile = format!("--user-data-dir={}", browser.profile.path().display());
        let mut arguments = vec![
            "--headless",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--disable-component-update",
            &profile,
        ];
        arguments.extend(["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--window-size=1280,900"]);
        // Chromium does not start as root with its sandbox on.
        arguments.extend(geteuid().is_root().then_some("--no-sandbox"));
        let wanted = json!({"goog:chromeOptions": {"args": arguments}, "timeouts": {"implicit": 20_000}});
        browser.session =
            format!("/{}", text(&browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}))["sessionId"]));
        browser.post("/url", json!({"url": url}));
        browser
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// The text of what the selector matches, with its white space evened out.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let texts =
            self.evaluate(&format!("[...document.querySelectorAll({})].map((one) => one.innerText)", json!(selector)));
        texts.as_array().unwrap().iter().map(|one| text(one).split_whitespace().collect::<Vec<_>>().join(" ")).collect()
    }

    pub fn click(&self, selector: &str) {
        self.post(&format!("{}/click", self.find(selector)), json!({}));
    }

    pub fn type_into(&self, selector: &str, keys: &str) {
        self.post(&format!("{}/value", self.find(selector)), json!({"text": keys}));
    }

    #[track_caller]
    pub fn shows(&self, selector: &str, expected: &[&str]) {
        eventually(|| self.texts(selector) == expected);
    }

    fn find(&self, selector: &str) -> String {
        let found = self.post("/element", json!({"using": "css selector", "value": selector}));
        format!("/element/{}", text(found.as_object().unwrap().values().next().unwrap()))
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let response = Request::new(self.port, "POST", &format!("/session{}{path}", self.session)).json(body).send();
        assert_eq!(response.status, 200, "{}", response.text());
        response.json()["value"].take()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.driver), Signal::KILL);
        let _ = self.driver.wait();
    }
}
