//! Records to mosquitto through the disk queue, at QoS 1.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::process::Process;
use crate::report;
use crate::server::Server;
use crate::support::{Site, eventually, free_port};
use crate::tcp::Usage;

const LIVE_RATE: u64 = 100;
const AN_HOUR: u64 = 3600 * LIVE_RATE;

struct Broker {
    port: String,
    _process: Process,
    _folder: Site,
}

impl Broker {
    fn start(port: u16) -> Self {
        let folder = Site::new("").with(
            "broker.conf",
            &format!("listener {port} 127.0.0.1\nallow_anonymous true\nsys_interval 1\n"),
        );
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
        let process = Process::start(
            Command::new("mosquitto").env("PATH", path).arg("-c").arg(folder.path("broker.conf")),
        );
        eventually("the broker", || TcpStream::connect(("127.0.0.1", port)).ok());
        Self { port: port.to_string(), _process: process, _folder: folder }
    }

    fn client(&self, program: &str) -> Command {
        let mut client = Command::new(program);
        client.args(["-h", "127.0.0.1", "-p", &self.port]);
        client
    }

    /// Messages that it has received, by its own count, about once a second.
    fn counts(&self) -> impl Iterator<Item = u64> + use<> {
        let mut follower = Process::start(
            self.client("mosquitto_sub").args(["-t", "$SYS/broker/publish/messages/received"]),
        );
        let lines = BufReader::new(follower.0.stdout.take().unwrap()).lines();
        lines.map(move |line| {
            let _alive = &follower;
            line.unwrap().parse().unwrap()
        })
    }
}

fn output(port: u16) -> String {
    format!("[output.mqtt]\nurl = 'mqtt://127.0.0.1:{port}'\n")
}

pub fn live() {
    let port = free_port();
    let (broker, so_far) = (Broker::start(port), std::cell::Cell::new(0));
    let usage = Usage::measure(100, &output(port), |_, least| {
        let received = broker.counts().next().unwrap();
        assert!(received - so_far.replace(received) >= least);
    });
    usage.report(
        "100 devices × 100 points a second, to MQTT",
        "at most 2.5 ×",
        usage.cpu <= 2.5 * usage.baseline_cpu,
    );
    usage.report(
        "The same, against the aim",
        "1.9 ×, 14 MiB",
        usage.cpu <= 1.9 * usage.baseline_cpu && usage.peak_mib <= 14.0,
    );
}

pub fn backlog() {
    let (server, port) = (Server::start(), free_port());
    // The hour's records are made in a few minutes, with the broker down.
    let site = server.site(100, "25ms", &output(port));
    let filling = Process::gateway(&site);
    while server.served() < AN_HOUR + 4000 * 2 {
        sleep(Duration::from_millis(100));
    }
    drop(filling);
    site.write(
        "pollgate.toml",
        &format!("state_dir = 'state'\n{}{}", server.buses(100, "1s"), output(port)),
    );

    let broker = Broker::start(port);
    let (mut counts, began) = (broker.counts(), Instant::now());
    let gateway = Process::gateway(&site);
    let drained = |count: &u64| *count >= AN_HOUR + LIVE_RATE * began.elapsed().as_secs();
    counts.find(|count| drained(count) || began.elapsed() > Duration::from_secs(600));
    let (rate, peak) = (AN_HOUR as f64 / began.elapsed().as_secs_f64(), gateway.peak_mib());
    drop(gateway);
    let ours = format!(
        "{rate:.0} records a second ({:.0} times the live rate), {peak:.1} MiB",
        rate / LIVE_RATE as f64
    );
    report(
        "An hour's backlog of that load",
        &ours,
        &format!("mosquitto_pub {:.0}", plain_rate(&broker)),
        "ten times",
        rate >= 10.0 * LIVE_RATE as f64,
    );
}

/// The same size of message at QoS 1, from memory.
fn plain_rate(broker: &Broker) -> f64 {
    const MESSAGES: usize = 20_000;
    let began = Instant::now();
    let mut publisher = broker
        .client("mosquitto_pub")
        .args(["-t", "baseline", "-q", "1", "-l"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    publisher
        .stdin
        .take()
        .unwrap()
        .write_all(format!("{}\n", "x".repeat(1950)).repeat(MESSAGES).as_bytes())
        .unwrap();
    assert!(publisher.wait().unwrap().success());
    MESSAGES as f64 / began.elapsed().as_secs_f64()
}
