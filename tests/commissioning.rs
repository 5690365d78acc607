//! The commands that an operator sets a site up with.
#![cfg(test)]

mod support;

use serde_json::json;
use support::{Device, Output, Site, Wire, device, eventually, models, pollgate};

fn panel() -> (Wire, Site) {
    let sawtooth: Vec<_> = (0..192).map(|sample| sample % 64 * 10).collect();
    let wire = Wire::serial([
        (1, models::kr102().with(0x800, &sawtooth)),
        (3, models::breaker().with(8, &[0x47C3])),
    ]);
    let site = Site::new(
        &(wire.bus("panel") + &device("regulator", "kr-102", 1) + &device("ввод", "breaker-2h", 3)),
    );
    (wire, site)
}

#[test]
fn read_works_with_the_daemon_and_without() {
    let (_wire, site) = panel();
    let read_all_ways = || {
        site.run("read ввод current_l1 trip_time").expect(0, &["19870  A", "not recorded"]);
        site.run("read ввод current_l1 --raw").expect(0, &["holding 8 (0x0008) = 47C3"]);
        site.run("read regulator waveforms").expect(0, &["64 samples", "630 ┤", "⣀"]);
        let record = site.run("read ввод current_l? --json").json();
        assert_eq!(
            record["values"],
            json!({"current_l1": 19870, "current_l2": 0, "current_l3": 0})
        );
        site.run("read ввод curent_l1").expect(2, &["did you mean `current_l1`?"]);
        site.run("read regulatr").expect(2, &["did you mean `regulator`?"]);
    };
    read_all_ways();
    let daemon = site.start();
    daemon.wait_for_status("ввод", true);
    assert!(daemon.records().history("regulator", "voltage_waveform").is_empty());
    read_all_ways();
    daemon.wait_until("the waveform's record", |records| {
        records.value("regulator", "voltage_waveform")[63] == 630
    });
}

#[test]
fn read_can_watch_and_fails_on_a_dead_device() {
    let (wire, site) = panel();
    let mut watch = support::Daemon::spawn(&mut site.command(&[
        "read",
        "ввод",
        "voltage_l1",
        "--watch",
        "--every",
        "50ms",
        "--json",
    ]));
    watch.wait_for_value("ввод", "voltage_l1", 0);
    wire.device(3, |breaker| breaker.set(1, &[380]));
    watch.wait_for_value("ввод", "voltage_l1", 380);
    watch.stop();
    wire.device(1, |regulator| regulator.online = false);
    site.run("read regulator frequency").expect(1, &["no reply in 500 ms"]);
}

#[test]
fn status_shows_states_and_errors_even_while_the_file_is_broken() {
    let (wire, site) = panel();
    site.run("status").expect(1, &["not running"]);
    wire.device(1, |regulator| regulator.online = false);
    let daemon = site.start();
    daemon.wait_for_status("regulator", false);
    daemon.wait_for_value("ввод", "closed", true);
    site.set_config("[[bus\n");
    site.run("status").expect(
        0,
        &["1 of 2 devices online", "load", "offline: no reply in 500 ms", "timeout", "ago"],
    );
    let devices = &site.run("status --json").json()["buses"][0]["devices"];
    assert!(
        devices[0]["errors"]["timeout"].as_u64() > Some(1)
            && devices[1]["response_time_ms"].is_number()
    );
}

#[test]
fn tracing_is_switched_without_a_restart() {
    let (_wire, site) = panel();
    let daemon = site.start();
    daemon.wait_for_status("ввод", true);
    site.run("trace ввод on").expect(0, &[]);
    daemon.wait_for_log("ввод: > unit 3, function 03, read holding 1-33 [03 03 00 01 00 21");
    daemon.wait_for_log("ввод: < 0 0 0 0 0 0 0 18371 ");
    site.run("trace panel off").expect(0, &["regulator, ввод"]);
    daemon.wait_for_log("tracing off");
    let frames = || daemon.log().matches(": > ").count();
    let traced = frames();
    daemon.wait_for_polls("ввод", "closed", 2);
    assert!(frames() == traced && !daemon.log().contains("regulator: >"));
    site.run("trace pannel").expect(2, &["did you mean `panel`?"]);
}

#[test]
fn plan_shows_requests_cycle_and_load() {
    let site = Site::new(
        &("[[bus]]\nname = 'panel'\nserial = 'none'\n".to_owned()
            + &device("incomer", "breaker-2h", 3)),
    );
    // 8 + 71 bytes at 9600 baud, 3.5 characters of silence, and 200 ms to answer.
    site.run("plan").expect(0, &["read holding 1-33", "live cycle 286 ms"]);
    let bus = &site.run("plan --json").json()["buses"][0];
    assert_eq!(
        (&bus["cycle_ms"], &bus["polls"][0]["requests"][0]["function"]),
        (&json!(286.302), &json!(3))
    );
}

#[test]
fn check_lists_the_assumed_readings_in_use_and_touches_no_bus() {
    let wire = Wire::tcp([]);
    let config = wire.bus("b") + &device("kr", "kr-102", 1);
    Site::new(&config)
        .run("check")
        .expect(0, &["assumed for kr", "power_factor", "the config is ok"]);
    let only_sure = Site::new(&(config + "points = ['frequency']")).run("check --json").json();
    assert_eq!(only_sure, json!({"ok": true, "warnings": [], "assumed": []}));
    assert_eq!(wire.state().connections, 0);
}

#[test]
fn a_mistake_is_exit_2_with_its_line_and_nothing_on_standard_output() {
    let site = Site::new("[[bus]]\nname = 'b'\nserial = 'none'\nbuad = 9600\n");
    for line in ["check", "run", "run --once", "plan", "read x"] {
        assert_eq!(
            site.run(line)
                .expect(2, &["pollgate.toml:5:1", "buad = 9600", "did you mean `baud`?"])
                .stdout,
            ""
        );
    }
}

#[test]
fn profiles_lists_the_five_and_their_points_and_gives_a_file_to_copy() {
    let run = |args: &[&str]| Output::of(pollgate().arg("profiles").args(args));
    run(&[]).expect(
        0,
        &["kr-102", "ontek-grid", "harmonic-meter", "breaker-2h", "reactive-compensator"],
    );
    run(&["ontek-grid"]).expect(0, &["ups.1.output_voltage_l1", "apply_network"]);
    assert_eq!(
        run(&["ontek-grid", "distribution.2.branch.120.active_power", "--json"]).json()["points"]
            [0]["address"],
        8195
    );
    run(&["kr102"]).expect(2, &["did you mean `kr-102`?"]);
    let config =
        "[[bus]]\nname = 'b'\ntcp = '127.0.0.1'\n".to_owned() + &device("d", "copy.toml", 1);
    Site::new(&config)
        .with("copy.toml", &run(&["kr-102", "--source"]).stdout)
        .run("check")
        .expect(0, &[]);
}

fn five_and_a_stranger() -> Vec<(u8, Device)> {
    let stranger = Device::default().with(500, &[1]);
    (2..)
        .zip([
            models::kr102(),
            models::ontek(&[]),
            models::meter(),
            models::breaker(),
            models::compensator(),
            stranger,
        ])
        .collect()
}

#[test]
fn scan_names_each_model_and_prints_config_that_works() {
    for (option, wire) in [
        ("--serial", Wire::serial(five_and_a_stranger())),
        ("--tcp", Wire::tcp(five_and_a_stranger())),
    ] {
        let output = Output::of(pollgate().args([
            "scan",
            option,
            &wire.address(),
            "--units",
            "1-8",
            "--timeout",
            "300ms",
        ]));
        let found = [
            "unit 7 answers",
            "kr-102-2",
            "ontek-grid-3",
            "harmonic-meter-4",
            "breaker-2h-5",
            "reactive-compensator-6",
        ];
        let output = Output { stdout: output.stdout.replace("# Unit", "# unit"), ..output }
            .expect(0, &found);
        assert!(wire.state().devices.values().all(|device| device.write_requests().is_empty()));
        assert_eq!(Site::new(&output.stdout).once().value("breaker-2h-5", "closed"), true);
    }
}

#[test]
fn scan_tries_each_baud_rate_and_parity_and_says_if_nothing_answers() {
    let (wire, requests) = (Wire::serial([]), std::sync::mpsc::channel());
    wire.fault(move |exchange| requests.0.send(exchange.unit).map(|()| vec![]).unwrap_or_default());
    let args = [
        "scan",
        "--serial",
        &wire.address(),
        "--units",
        "1,5",
        "--timeout",
        "50ms",
        "--baud",
        "9600,19200",
        "--parity",
        "none,EVEN",
    ];
    Output::of(pollgate().args(args)).expect(1, &["no unit answered"]);
    assert_eq!(
        (0..8).map(|_| requests.1.recv_timeout(support::PATIENCE).unwrap()).collect::<Vec<_>>(),
        [1, 5].repeat(4)
    );
}

#[test]
fn scan_goes_through_the_daemon_on_a_line_that_it_holds() {
    let (wire, site) = panel();
    wire.state().devices.insert(4, models::compensator());
    let daemon = site.start();
    daemon.wait_for_status("ввод", true);
    site.run(&format!("scan --serial {}", wire.address())).expect(1, &["in use", "--bus"]);
    let found = site.run("scan --bus panel --units 2-4 --timeout 300ms --json").json();
    let profiles: Vec<_> = found
        .as_array()
        .unwrap()
        .iter()
        .map(|unit| (unit["unit"].clone(), unit["profiles"].clone()))
        .collect();
    assert_eq!(
        profiles,
        [(json!(3), json!(["breaker-2h"])), (json!(4), json!(["reactive-compensator"]))]
    );
    assert_eq!(daemon.records().statuses("regulator"), [true]);
}

#[test]
fn the_control_socket_works_in_a_deep_folder_and_outlives_rubbish() {
    let (wire, site) = panel();
    let deep = "a-state-folder-with-a-long-name/".repeat(5);
    site.write(
        "pollgate.toml",
        &format!("state_dir = '{deep}'\n{}{}", wire.bus("b"), device("kr", "kr-102", 1)),
    );
    let daemon = site.start();
    daemon.wait_for_log("online");
    std::os::unix::fs::symlink(site.path(&deep), site.path("short")).unwrap();
    let connect = || {
        eventually("the socket", || {
            std::os::unix::net::UnixStream::connect(site.path("short/control.sock")).ok()
        })
    };
    let (_stuck, mut rubbish) = (connect(), connect());
    std::io::Write::write_all(&mut rubbish, b"\xFF{\n").unwrap();
    assert!(std::io::read_to_string(rubbish).unwrap().contains("does not know this request"));
    site.run("status").expect(0, &["1 of 1 device online"]);
}

#[test]
fn an_interrupted_command_finishes_its_exchange_and_leaves_no_reply_on_the_line() {
    use std::time::{Duration, Instant};

    use nix::sys::signal::Signal;
    use support::{Act, Daemon};

    const LATENCY: Duration = Duration::from_millis(400);
    let lines = [
        "read d --json",
        "read d --watch --json",
        "run --once",
        "run",
        "command d open --dry-run --json",
        "scan --bus b --units 1 --json",
        "scan --serial PORT --baud 115200 --units 1 --timeout 2s --json",
    ];
    for line in lines {
        let wire = Wire::serial([(1, models::breaker())]);
        let (asked, when_asked) = std::sync::mpsc::channel();
        wire.fault(move |exchange| {
            let _ = asked.send(Instant::now());
            vec![Act::Pause(LATENCY.as_millis() as u64), Act::Send(exchange.reply)]
        });
        let keys = "timeout = '2s'\nwritable = ['open']\n";
        let site = Site::new(&(wire.bus("b") + &device("d", "breaker-2h", 1) + keys));
        let line = line.replace("PORT", &wire.address());
        let mut process = Daemon::spawn(&mut site.command(&line.split(' ').collect::<Vec<_>>()));
        let first = when_asked.recv_timeout(support::PATIENCE).unwrap();
        assert!(process.end_with(Signal::SIGINT).is_some(), "the signal killed `{line}`");
        let last = when_asked.try_iter().last().unwrap_or(first);
        assert!(last.elapsed() >= LATENCY, "`{line}` ended before its reply came");
    }
}

#[test]
fn a_scan_of_a_bus_with_no_daemon_finds_a_configured_unit_with_a_long_timeout() {
    let wire = Wire::serial([(1, models::breaker())]);
    let site = Site::new(&(wire.bus("b") + &device("d", "breaker-2h", 1) + "timeout = '2s'\n"));
    site.run("scan --bus b --units 1 --timeout 200ms").expect(0, &["found unit 1"]);
}

#[test]
fn profiles_shows_the_warnings_of_a_file() {
    let profile = "name = 'p'\npoint = [{ address = 0, name = 'mode', enum = { 0 = 'local' } },
        { name = 'is_remote', formula = \"mode != 'Local'\" }]";
    let site = Site::new("").with("p.toml", profile);
    Output::of(pollgate().arg("profiles").arg(site.path("p.toml")))
        .expect(0, &["warning", "Local"]);
}

#[test]
fn a_scan_of_a_closed_udp_port_ends_as_a_refused_connection_does() {
    let closed = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let output = Output::of(pollgate().args(["scan", "--udp", &closed.to_string()]));
    assert!(!output.expect(1, &["error: ", &closed.to_string()]).stderr.contains("unit 2"));
}
