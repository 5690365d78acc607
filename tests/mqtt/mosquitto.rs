//! A real broker on loopback, and a subscriber to all that it carries.

use std::collections::HashSet;
use std::fs::{self, File};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::support::{Output, Records, eventually, free_port};

/// Killed when dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Broker {
    /// The gateway's listener.
    pub port: u16,
    /// The subscribers' listener, which asks for nothing.
    open_port: u16,
    folder: tempfile::TempDir,
    process: Option<Process>,
}

impl Broker {
    /// Not yet started.
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { port: free_port(), open_port: free_port(), folder, process: None }
    }

    pub fn running() -> Self {
        let mut broker = Self::new();
        broker.start();
        broker
    }

    /// Relative paths in its options are from here.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// An `[output.mqtt]` section for it, to which more keys can be added.
    pub fn section(&self) -> String {
        format!("[output.mqtt]\nurl = 'mqtt://127.0.0.1:{}'\n", self.port)
    }

    pub fn start(&mut self) {
        self.start_with("allow_anonymous true");
    }

    /// It forgets everything when it ends, and drops nothing while it runs.
    pub fn start_with(&mut self, options: &str) {
        self.kill();
        let Self { port, open_port, .. } = *self;
        let config = format!(
            "per_listener_settings true\nuser root\nset_tcp_nodelay true\nmax_queued_messages 0\n\
             max_inflight_messages 0\nlistener {port} 127.0.0.1\n{options}\n\
             listener {open_port} 127.0.0.1\nallow_anonymous true\n"
        );
        fs::write(self.folder().join("mosquitto.conf"), config).unwrap();
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
        let mut command = Command::new("mosquitto");
        command.env("PATH", path).args(["-c", "mosquitto.conf"]).current_dir(self.folder());
        command.stderr(File::create(self.folder().join("log")).unwrap());
        let mut process = Process(command.spawn().expect("mosquitto is not installed"));
        eventually("mosquitto to listen", || {
            assert!(process.0.try_wait().unwrap().is_none(), "{}", self.log());
            TcpStream::connect(("127.0.0.1", open_port)).ok()
        });
        self.process = Some(process);
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.process.as_ref().unwrap().0.id().cast_signed()), signal).unwrap();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder().join("log")).unwrap()
    }

    /// Returns once the subscriber has the retained messages.
    pub fn subscribe(&self) -> Subscriber {
        let address = ["-h", "127.0.0.1", "-p", &self.open_port.to_string()].map(str::to_owned);
        let heard = NamedTempFile::new().unwrap();
        let mut command = Command::new("mosquitto_sub");
        command.args(&address).args(["-q", "1", "-t", "#", "-F", "%t\t%q\t%r\t%p"]);
        let process = Process(command.stdout(heard.reopen().unwrap()).spawn().unwrap());
        let probe = format!("probe/{}", process.0.id());
        eventually("the subscription", || {
            Output::of(Command::new("mosquitto_pub").args(&address).args(["-t", &probe, "-n"]))
                .expect(0, &[]);
            let heard = fs::read(heard.path()).unwrap();
            String::from_utf8_lossy(&heard).contains(&probe).then_some(())
        });
        Subscriber { heard, qos: 1, _process: process }
    }
}

#[derive(Clone, Debug)]
pub struct Message {
    pub topic: String,
    /// It was stored before the subscription began.
    pub retained: bool,
    /// `Null` for an empty one.
    pub payload: Value,
}

pub struct Subscriber {
    heard: NamedTempFile,
    qos: usize,
    _process: Process,
}

impl Subscriber {
    /// The QoS that every message must have.
    pub fn at_qos(self, qos: usize) -> Self {
        Self { qos, ..self }
    }

    pub fn messages(&self) -> Vec<Message> {
        let heard = fs::read(self.heard.path()).unwrap();
        let heard = String::from_utf8_lossy(&heard);
        let lines = heard.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        let parse = |line: &str| {
            let [topic, qos, retained, payload] = line.split('\t').collect::<Vec<_>>()[..] else {
                panic!("not a message: {line}");
            };
            assert_eq!(qos, self.qos.to_string(), "{line}");
            let payload = if payload.is_empty() { "null" } else { payload }.parse().unwrap();
            Message { topic: topic.into(), retained: retained == "1", payload }
        };
        lines.filter(|line| !line.starts_with("probe/")).map(parse).collect()
    }

    pub fn records(&self) -> Records {
        Records(self.messages().into_iter().map(|message| message.payload).collect())
    }

    /// Waits for a payload on the topic that passes the test.
    #[track_caller]
    pub fn wait_for(&self, topic: &str, passes: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("a message on {topic}"), || {
            let mut messages = self.messages().into_iter();
            Some(messages.find(|m| m.topic == topic && passes(&m.payload))?.payload)
        })
    }
}

/// The values, events and writes in the order in which they first came. QoS 1 allows repeats.
pub fn stream(parts: &[Records]) -> Vec<Value> {
    let mut seen = HashSet::new();
    let records = parts.iter().flat_map(|records| &records.0);
    let records = records
        .filter(|record| matches!(record["kind"].as_str(), Some("values" | "event" | "write")));
    records.filter(|record| seen.insert(record.to_string())).cloned().collect()
}
