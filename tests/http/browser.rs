//! Headless Chromium, driven through chromedriver.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, geteuid};
use serde_json::{Value as Json, json};
use tempfile::TempDir;

use crate::client::request;
use crate::support::PATIENCE;

const FLAGS: [&str; 8] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
];

pub struct Browser {
    driver: Child,
    address: SocketAddr,
    session: String,
    width: u64,
    folder: TempDir,
}

fn start_driver(folder: &Path) -> Option<(Child, u16)> {
    let mut driver = Command::new("chromedriver");
    driver.arg("--port=0").env("TMPDIR", folder).stdout(Stdio::piped()).process_group(0);
    let mut driver = driver.spawn().expect("chromedriver is on PATH");
    let port = BufReader::new(driver.stdout.as_mut().unwrap()).lines().find_map(|line| {
        line.unwrap().split_once("successfully on port ")?.1.trim_end_matches('.').parse().ok()
    });
    let Some(port) = port else {
        driver.wait().unwrap();
        return None;
    };
    Some((driver, port))
}

impl Browser {
    pub fn desktop() -> Self {
        Self::start(1280, false)
    }

    pub fn phone() -> Self {
        Self::start(360, true)
    }

    fn start(width: u64, mobile: bool) -> Self {
        let folder = tempfile::tempdir().unwrap();
        // It picks a port that is free for IPv6, and gives up if that is taken for IPv4.
        let (driver, port) =
            (0..5).find_map(|_| start_driver(folder.path())).expect("chromedriver starts");
        let address = ([127, 0, 0, 1], port).into();
        let mut browser = Self { driver, address, session: "/session".into(), width, folder };

        let mut flags: Vec<_> = FLAGS.map(String::from).into();
        flags.push(format!("--user-data-dir={}", browser.folder.path().join("profile").display()));
        // Chromium's sandbox does not start as root.
        flags.extend(geteuid().is_root().then(|| "--no-sandbox".into()));
        let screen = json!({"width": width, "height": 800, "mobile": mobile, "touch": false});
        let emulation = json!({ "deviceMetrics": screen });
        let options = json!({"binary": chromium(), "args": flags, "mobileEmulation": emulation});
        let wanted =
            json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}});
        let session = browser.command("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    pub fn open(&self, url: &str) {
        self.command("/url", json!({ "url": url }));
    }

    /// `back`, `forward` or `refresh`.
    pub fn go(&self, button: &str) {
        self.command(&format!("/{button}"), json!({}));
    }

    pub fn click(&self, selector: &str) {
        self.command(&format!("{}/click", self.element(selector)), json!({}));
    }

    pub fn type_into(&self, selector: &str, text: &str) {
        self.command(&format!("{}/value", self.element(selector)), json!({ "text": text }));
    }

    pub fn evaluate(&self, expression: &str) -> Json {
        self.command("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// The text of each element that the selector finds.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        serde_json::from_value(self.evaluate(&format!("{all}.map(e => e.textContent)"))).unwrap()
    }

    /// Waits until one of the elements that the selector finds holds the text.
    pub fn wait_for(&self, selector: &str, text: &str) {
        let start = Instant::now();
        while !self.texts(selector).iter().any(|found| found.contains(text)) {
            if start.elapsed() > PATIENCE {
                let page = self.evaluate("document.body.innerText");
                panic!("no {selector} holds {text:?} in {page}, {:?}", self.complaints());
            }
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    pub fn scrolls_sideways(&self) -> bool {
        self.evaluate("document.documentElement.scrollWidth").as_u64().unwrap() > self.width
    }

    /// Script errors, failed requests and breaches of the content policy.
    pub fn complaints(&self) -> Vec<String> {
        let log = self.command("/se/log", json!({"type": "browser"}));
        log.as_array().unwrap().iter().map(|entry| entry["message"].to_string()).collect()
    }

    fn element(&self, selector: &str) -> String {
        let found = self.command("/element", json!({"using": "css selector", "value": selector}));
        format!(
            "/element/{}",
            found.as_object().unwrap().values().next().unwrap().as_str().unwrap()
        )
    }

    fn command(&self, path: &str, body: Json) -> Json {
        let line = format!("POST {}{path}", self.session);
        let (status, reply) = request(self.address, &line, "", &body.to_string());
        assert_eq!(status, 200, "{path}: {reply}");
        serde_json::from_str::<Json>(&reply).unwrap()["value"].take()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // The group is the driver's own, and holds the browser too.
        let _ = killpg(Pid::from_raw(self.driver.id() as i32), Signal::SIGKILL);
        let _ = self.driver.wait();
    }
}

fn chromium() -> PathBuf {
    let path = std::env::var_os("PATH").unwrap();
    let mut candidates = std::env::split_paths(&path)
        .flat_map(|folder| ["chromium", "chromium-browser"].map(|name| folder.join(name)));
    candidates.find(|candidate| candidate.is_file()).expect("chromium is on PATH")
}
