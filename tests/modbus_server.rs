//! The Modbus TCP server of the real binary, as mbpoll and less well-behaved clients find it.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod support;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use nix::sys::signal::Signal;
use support::{Daemon, Device, Output, PATIENCE, Site, Wire};
use support::{device, eventually, free_port, models};

/// The password lies between two polled registers.
const PROFILE: &str = "name = 'four'
point = [
  { name = 'coil', table = 'coil', address = 9 },
  { name = 'discrete', table = 'discrete', address = 9 },
  { name = 'input', table = 'input', address = 9 },
  { name = 'voltage', address = 9, scale = 0.1, writable = true, range = [0, 400] },
  { name = 'password', address = 10, secret = true },
  { name = 'current', address = 11 },
]";
const READ_VOLTAGE: [u8; 5] = [3, 0, 9, 0, 1];
const VOLTAGE: [u8; 4] = [3, 2, 0x08, 0xFD];

/// Polls `meter`, unit 1 on a serial line.
struct Gateway {
    wire: Wire,
    site: Site,
    port: u16,
}

impl Gateway {
    fn new(keys: &str) -> Self {
        let mut four = Device::default().with(9, &[2301, 1234, 55]);
        four.input.insert(9, 77);
        four.coils.insert(9, 1);
        four.discrete.insert(9, 0);
        let wire = Wire::serial([(1, four.clone()), (2, four), (3, models::meter())]);
        let gateway =
            Self { wire, site: Site::new("").with("four.toml", PROFILE), port: free_port() };
        gateway.configure("", keys);
        gateway
    }

    fn configure(&self, more_devices: &str, keys: &str) {
        let (bus, meter) = (self.wire.bus("panel"), device("meter", "four.toml", 1));
        self.site.set_config(&format!(
            "{bus}{meter}writable = ['*']\n{more_devices}\
             [output.modbus]\nlisten = '127.0.0.1:{}'\n{keys}",
            self.port
        ));
    }

    /// Returns once the unit is served.
    fn start(&self, unit: u8) -> Daemon {
        let daemon = self.site.start();
        daemon.wait_for_log("serving Modbus TCP");
        self.connect().wait_for(unit, &READ_VOLTAGE, &VOLTAGE);
        daemon
    }

    fn connect(&self) -> Client {
        let stream = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Client(stream)
    }

    fn mbpoll(&self, options: &str, values: &[&str]) -> Output {
        let mut command = Command::new("mbpoll");
        command.args(["-1", "-0", "-o", "10", "-p", &self.port.to_string()]);
        Output::of(command.args(options.split(' ')).arg("127.0.0.1").args(values))
    }
}

struct Client(TcpStream);

impl Client {
    fn ask(&mut self, unit: u8, request: &[u8]) -> Vec<u8> {
        let header = [0xBE, 0xEF, 0, 0, 0, request.len() as u8 + 1, unit];
        self.0.write_all(&[&header, request].concat()).unwrap();
        let mut answered = [0; 7];
        self.0.read_exact(&mut answered).unwrap();
        assert_eq!((&answered[..5], answered[6]), (&header[..5], unit));
        let mut reply = vec![0; usize::from(answered[5]) - 1];
        self.0.read_exact(&mut reply).unwrap();
        reply
    }

    fn wait_for(&mut self, unit: u8, request: &[u8], reply: &[u8]) {
        eventually(&format!("{reply:?}"), || (self.ask(unit, request) == reply).then_some(()));
    }

    fn is_dropped(&mut self) -> bool {
        let reset = |error: std::io::Error| error.kind() == std::io::ErrorKind::ConnectionReset;
        self.0.read(&mut [0]).map_or_else(reset, |count| count == 0)
    }
}

#[test]
#[ignore = "needs mbpoll: run tests/run.sh"]
fn mbpoll_reads_all_four_tables_but_no_password_and_cannot_write() {
    let gateway = Gateway::new("units = { meter = 30 }");
    let _daemon = gateway.start(30);
    for (table, value) in [("0", "1"), ("1", "0"), ("3", "77"), ("4", "2301")] {
        let expected = format!("[9]: \t{value}\n");
        gateway.mbpoll(&format!("-a 30 -t {table} -r 9"), &[]).expect(0, &[&expected]);
    }
    for unpolled in ["-r 10", "-r 9 -c 3", "-r 500"] {
        gateway.mbpoll(&format!("-a 30 {unpolled}"), &[]).expect(1, &["Illegal data address"]);
    }
    gateway.mbpoll("-a 1 -r 9", &[]).expect(1, &["Gateway path unavailable"]);
    for (table, values) in
        [("4", &["1"][..]), ("4", &["1", "2"]), ("0", &["0"]), ("0", &["0", "1"])]
    {
        let options = format!("-a 30 -t {table} -r 9");
        gateway.mbpoll(&options, values).expect(1, &["Illegal function"]);
    }
    assert!(gateway.wire.device(1, |device| device.write_requests().is_empty()));
}

#[test]
#[ignore = "needs mbpoll: run tests/run.sh"]
fn an_offline_device_is_exception_0b_until_it_answers_again() {
    let gateway = Gateway::new("");
    let _daemon = gateway.start(1);
    gateway.wire.device(1, |device| device.online = false);
    gateway.connect().wait_for(1, &READ_VOLTAGE, &[0x83, 0x0B]);
    gateway.mbpoll("-a 1 -r 9", &[]).expect(1, &["Target device failed to respond"]);
    gateway
        .wire
        .device(1, |device| *device = Device { online: true, ..device.clone() }.with(9, &[5]));
    gateway.connect().wait_for(1, &READ_VOLTAGE, &[3, 2, 0, 5]);
}

#[test]
fn a_password_is_not_served_even_after_it_is_written_and_read_back() {
    let gateway = Gateway::new("");
    gateway.configure(&(device("feeder", "harmonic-meter", 3) + "writable = ['password']\n"), "");
    let _daemon = gateway.start(1);
    gateway.site.run("write feeder password 4321 --yes").expect(0, &[]);
    gateway.site.run("read feeder");
    gateway.site.run("read feeder password");
    gateway.wire.device(1, |device| device.set(9, &[5]));
    let mut client = gateway.connect();
    client.wait_for(1, &READ_VOLTAGE, &[3, 2, 0, 5]);
    client.wait_for(3, &[3, 0, 2, 0, 1], &[3, 2, 0, 100]);
    assert_eq!(client.ask(3, &[3, 0, 0, 0, 1]), [0x83, 2]);
}

#[test]
fn malformed_and_stuck_clients_harm_no_other() {
    let gateway = Gateway::new("max_connections = 4");
    let mut daemon = gateway.start(1);
    let mut scada = gateway.connect();
    assert_eq!(scada.ask(1, &[15, 0, 0, 0, 64, 1, 0]), [0x8F, 1]);

    let mut browser = gateway.connect();
    browser.0.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    assert!(browser.is_dropped());
    daemon.wait_for_log("not Modbus TCP");

    let mut crowd: Vec<_> = (0..20).map(|_| gateway.connect()).collect();
    crowd[19].0.write_all(&[0, 1, 0]).unwrap();
    assert!(crowd[..16].iter_mut().all(Client::is_dropped));
    scada.wait_for(1, &READ_VOLTAGE, &VOLTAGE);
    gateway.connect().wait_for(1, &READ_VOLTAGE, &VOLTAGE);
    daemon.stop();
    assert_eq!(daemon.log().matches("max_connections").count(), 1);
}

#[test]
fn an_idle_client_is_dropped() {
    let gateway = Gateway::new("idle_timeout = '200ms'");
    let daemon = gateway.site.start();
    daemon.wait_for_log("serving Modbus TCP");
    assert!(gateway.connect().is_dropped());
}

#[test]
fn reloads_add_and_remove_units_on_an_open_connection() {
    let gateway = Gateway::new("");
    let daemon = gateway.start(1);
    let mut client = gateway.connect();
    for (devices, reply) in
        [(device("new", "four.toml", 2), &VOLTAGE[..]), ("".into(), &[0x83, 0x0A])]
    {
        gateway.configure(&devices, "");
        daemon.signal(Signal::SIGHUP);
        client.wait_for(2, &READ_VOLTAGE, reply);
    }
    client.wait_for(1, &READ_VOLTAGE, &VOLTAGE);
}

#[test]
fn a_port_in_use_is_reported_and_taken_once_it_is_free() {
    let gateway = Gateway::new("");
    let squatter = TcpListener::bind(("127.0.0.1", gateway.port)).unwrap();
    let daemon = gateway.site.start();
    daemon.wait_for_log("cannot serve Modbus TCP");
    daemon.wait_for_value("meter", "voltage", 230.1);
    drop(squatter);
    daemon.wait_for_log("serving Modbus TCP");
    gateway.connect().wait_for(1, &READ_VOLTAGE, &VOLTAGE);
}

#[test]
fn a_refused_register_is_exception_0b_at_once_even_after_a_read_on_demand() {
    let gateway = Gateway::new("");
    let profile = "name = 'two'\npoint = [{ name = 'voltage', address = 9 },
        { name = 'limit', table = 'input', address = 9, group = 'settings' }]";
    gateway.site.write("four.toml", profile);
    let daemon = gateway.start(1);
    gateway.site.run("read meter").expect(0, &["2301", "77"]);
    gateway.wire.device(1, |device| device.holding.remove(&9));
    daemon.wait_for_value("meter", "voltage", serde_json::Value::Null);
    let mut client = gateway.connect();
    client.wait_for(1, &READ_VOLTAGE, &[0x83, 0x0B]);
    assert_eq!(client.ask(1, &[4, 0, 9, 0, 1]), [4, 2, 0, 77]);
    gateway.wire.device(1, |device| device.set(9, &[5]));
    client.wait_for(1, &READ_VOLTAGE, &[3, 2, 0, 5]);
}
