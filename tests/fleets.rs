//! Many like devices: `units`, defaults on the bus, `include`, patterns, and the scan that finds them.
#![cfg(test)]

mod support;

use std::fs;
use std::sync::mpsc;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use support::{Act, Daemon, Device, Output, Site, Wire, device, eventually, models, pollgate};

const METER: &str = "name = 'meter'
point = [
  { name = 'voltage', address = 0, scale = 0.1, unit = 'V' },
  { name = 'current', address = 1, unit = 'A' },
]";
const NOWHERE: &str = "[[bus]]\nname = 'b'\nserial = 'none'\nprofile = 'meter.toml'\n";

/// Each has its own unit as its current.
fn meters(units: impl IntoIterator<Item = u8>) -> Vec<(u8, Device)> {
    let meter = |unit: u8| (unit, Device::default().with(0, &[2301, unit.into()]));
    units.into_iter().map(meter).collect()
}

fn fleet(units: &str) -> String {
    format!("[[bus.device]]\nname = 'meter-{{unit}}'\nunits = {units}\n")
}

fn site(config: &str) -> Site {
    let site = Site::new(config).with("meter.toml", METER);
    fs::create_dir(site.path("conf.d")).unwrap();
    site
}

fn metered(wire: &Wire, rest: &str) -> Site {
    site(&format!("{}profile = 'meter.toml'\ninterval = '50ms'\n{rest}", wire.bus("b")))
}

/// The names of the buses and devices, as `check` lists them.
fn listed(site: &Site) -> Vec<String> {
    let output = site.run("check").expect(0, &[]).stdout;
    output.lines().filter_map(|line| Some(line.split_once(':')?.0.trim().into())).collect()
}

#[test]
fn units_give_a_device_each_however_they_are_listed() {
    for units in ["'1-3,7'", "' 1 – 3, 7 '", "[1, 2, 3, 7]", "['1-3', 7]"] {
        let names = listed(&site(&(NOWHERE.to_owned() + &fleet(units))));
        assert_eq!(names, ["bus b", "meter-1", "meter-2", "meter-3", "meter-7"], "{units}");
    }
    let wire = Wire::serial(meters(1..=3));
    let records = metered(&wire, &fleet("'1-3'")).once();
    assert_eq!([1, 2, 3].map(|unit| records.value(&format!("meter-{unit}"), "current")), [1, 2, 3]);
}

#[test]
fn beside_unit_a_name_keeps_its_braces() {
    let site = site(&(NOWHERE.to_owned() + &device("m-{unit}", "meter.toml", 4)));
    assert_eq!(listed(&site), ["bus b", "m-{unit}"]);
}

#[test]
fn mistakes_in_a_fleet_name_their_cause() {
    for (rest, words) in [
        (fleet("'20-1'"), "as in 1-20"),
        (fleet("'1-300'"), "from 0 to 255"),
        (fleet("'1..20'"), "a range such as"),
        (fleet("[]"), "lists no unit"),
        (fleet("'1-5,3'"), "unit 3 is listed twice"),
        (fleet("'1-5'") + "unit = 1", "cannot go with `units`"),
        (fleet("'1-5'").replace("units", "unit"), "for several units, write `units`"),
        (fleet("'1-5'").replace("{unit}", "x"), "put {unit} in it"),
        (fleet("'1-5'") + &device("other", "meter.toml", 3), "unit 3 is already used"),
        (fleet("'1-5'") + &device("meter-2", "meter.toml", 9), "`meter-2` is already used"),
        (format!("writable = ['*']\n{}", fleet("1")), "has no default on the bus"),
        (format!("units = '1-5'\n{}", fleet("1")), "`units` has no default on the bus"),
        (format!("interval = 5\n{}", fleet("1")), "pollgate.toml:6:12"),
        (fleet("1") + "include = 'conf.d/*'", "above a config's first section"),
    ] {
        site(&format!("{NOWHERE}{rest}")).run("check").expect(2, &[words]);
    }
}

#[test]
fn a_devices_keys_replace_those_of_its_bus_but_overrides_and_alarms_add_up() {
    let wire = Wire::tcp(meters(1..=5));
    let alarm = |section, name, limit| {
        format!("[[{section}]]\nname = '{name}'\npoint = 'current'\nabove = {limit}\n")
    };
    let config = [
        "points = ['current']\noverride.current.scale = 10\n",
        &alarm("bus.alarm", "high", 5),
        &fleet("1"),
        &fleet("2"),
        "points = ['*']\noverride.voltage.scale = 1\n",
        &alarm("bus.device.alarm", "own", 5),
        &fleet("3"),
        "override.current.scale = 100\n",
        &alarm("bus.device.alarm", "high", 1000),
        &fleet("4"),
        "override = {}\n",
        &fleet("5"),
        "alarm = []\n",
    ];
    let records = metered(&wire, &config.concat()).once();
    let seen = [1, 2, 3, 4, 5].map(|unit| {
        let name = format!("meter-{unit}");
        let mut alarms: Vec<_> =
            records.of("alarm", &name).iter().map(|it| it["name"].as_str().unwrap()).collect();
        alarms.sort_unstable();
        json!([records.of("values", &name)[0]["values"], alarms])
    });
    let expected = [
        json!([{"current": 10}, ["high"]]),
        json!([{"voltage": 2301, "current": 20}, ["high", "own"]]),
        json!([{"current": 300}, []]),
        json!([{"current": 4}, []]),
        json!([{"current": 50}, []]),
    ];
    assert_eq!(seen, expected);
}

fn bus(name: &str) -> String {
    format!("[[bus]]\nname = '{name}'\nserial = 'port-{name}'\n")
        + &device(&format!("on-{name}"), "meter.toml", 1)
}

fn buses(site: &Site) -> Vec<String> {
    listed(site).iter().filter_map(|name| Some(name.strip_prefix("bus ")?.into())).collect()
}

#[test]
fn included_files_are_read_once_each_in_order_and_without_backups() {
    let patterns = "['conf.d/*', 'conf.d/b.toml', 'pollgate.*', 'sites/*/buses.toml']";
    let site = site(&format!("include = {patterns}\n{}", bus("main")));
    site.write("conf.d/b.toml", &format!("\u{FEFF}{}", bus("b").replace('\n', "\r\n")));
    site.write("conf.d/a.toml", &format!("include = ['a.toml', '../more.toml']\n{}", bus("a")));
    site.write("conf.d/empty.toml", "");
    site.write("more.toml", &format!("include = 'pollgate.toml'\n{}", bus("more")));
    for left in ["a.toml~", "#a.toml#", ".a.toml", "a.toml.bak", "a.toml.dpkg-old"] {
        site.write(&format!("conf.d/{left}"), &bus("a"));
    }
    std::os::unix::fs::symlink("user@host.42", site.path("conf.d/.#a.toml")).unwrap();
    std::os::unix::fs::symlink("b.toml", site.path("conf.d/c.toml")).unwrap();
    for folder in ["conf.d/folder", "sites/none", "sites/north"] {
        fs::create_dir_all(site.path(folder)).unwrap();
    }
    site.write("sites/README", "");
    site.write("sites/north/buses.toml", &bus("north").replace("meter.toml", "own.toml"));
    site.write("sites/north/own.toml", METER);
    assert_eq!(buses(&site), ["main", "a", "more", "b", "north"]);
    assert_eq!(site.run("check --json").json()["warnings"], json!([]));
    site.write("own.toml", METER);
    site.run("check").expect(2, &["buses.toml:6:11", "this could be"]);
}

#[test]
fn an_include_that_finds_nothing_says_so() {
    let check = |pattern: &str| site(&format!("include = '{pattern}'\n{}", bus("b"))).run("check");
    check("conf.d/*.toml").expect(0, &["warning: this matches no file"]);
    check("gone/*.toml").expect(2, &["pollgate.toml:2:11", "gone: No such file"]);
    check("gone.toml").expect(2, &["pollgate.toml:2:11", "gone.toml: No such file"]);
    check("conf.d").expect(2, &["is not a file", "conf.d/*.toml"]);
    check("**/*.toml").expect(2, &["a pattern for each level"]);
    site("include = 'conf.d/*'\n").run("check").expect(2, &["there is no bus"]);
    for above in ["", "[[bus.alarm]]\nname = 'high'\n"] {
        let orphans = site("include = 'conf.d/*'\n");
        orphans.write("conf.d/a.toml", &(above.to_owned() + &fleet("1")));
        orphans.run("check").expect(2, &["these devices have no bus"]);
    }
    let too_late = site("[output.history]\ninclude = 'conf.d/*'\n");
    too_late.run("check").expect(2, &["`include` above the first section"]);
}

#[test]
fn a_mistake_names_the_included_file_and_its_line_but_no_secret() {
    let site = site(&format!("include = 'conf.d/*'\n{}", bus("main")));
    for (text, words) in [
        (bus("a") + "intervall = '1s'", ["conf.d/a.toml:8:1", "did you mean `interval`?"]),
        (bus("a") + "interval = 1s", ["conf.d/a.toml:8:", "interval = 1s"]),
        (bus("main"), ["conf.d/a.toml:2:8", "pollgate.toml:4:8"]),
        (device("d", "meter.toml", 1), ["conf.d/a.toml:1:", "in the same file"]),
        ("[output.mqtt]\nuser = 'hunter2'".into(), ["conf.d/a.toml:1:", "only [[bus]]"]),
        ("[influx]\nkey = hunter2".into(), ["conf.d/a.toml:2:", "in `key`"]),
        ("hunter2\n".into(), ["conf.d/a.toml:1:", "error"]),
    ] {
        site.write("conf.d/a.toml", &text);
        assert!(!site.run("check").expect(2, &words).stderr.contains("hunter2"));
    }
}

#[test]
fn a_reload_follows_the_included_files_and_restarts_only_what_has_changed() {
    let wires = [1, 2].map(|unit| Wire::tcp(meters([unit, unit + 10])));
    let section = |index: usize, units: &str| {
        wires[index].bus(&format!("b{index}")) + "profile = 'meter.toml'\n" + &fleet(units)
    };
    let site = site("include = ['conf.d/*.toml']\n").with("conf.d/a.toml", &section(0, "1"));
    let daemon = site.start();
    daemon.wait_for_value("meter-1", "current", 1);
    site.write("conf.d/b.toml", &section(1, "2"));
    site.run("status").expect(0, &["differ from what the daemon has loaded"]);
    site.run("reload").expect(0, &["2 devices on 2 buses, 1 unchanged"]);

    fs::rename(site.path("conf.d/a.toml"), site.path("conf.d/a-renamed.toml")).unwrap();
    assert_eq!(site.run("status").stderr, "");
    site.write("conf.d/b.toml", &section(1, "[2, 12]"));
    site.run("reload").expect(0, &["3 devices on 2 buses, 1 unchanged"]);
    daemon.wait_for_value("meter-12", "current", 12);

    site.write("conf.d/b.toml", &section(1, "'2-'"));
    site.run("reload").expect(2, &["conf.d/b.toml:7:9"]);
    fs::remove_file(site.path("conf.d/b.toml")).unwrap();
    site.run("reload").expect(0, &["1 device on 1 bus, 1 unchanged"]);
    assert_eq!(wires[0].state().connections, 1);
}

#[test]
fn check_warns_of_a_config_that_publishes_nothing() {
    let site = site(&format!("{NOWHERE}pace.live = 'demand'\n{}", fleet("1")));
    site.run("check").expect(0, &["publishes nothing, since no point is polled"]);
    site.write("pollgate.toml", &bus("b"));
    site.run("check").expect(0, &["publishes nothing, since it has no output", "1 warning"]);
}

/// A key of each line of JSON.
fn each(output: &Output, key: &str) -> Value {
    let lines = output.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.map(|line| line[key].clone()).collect()
}

#[test]
fn read_and_status_take_patterns_and_a_dead_device_hides_no_other() {
    let wire = Wire::tcp([meters([1, 3, 8, 9]), vec![(7, models::breaker())]].concat());
    let others = device("incomer", "breaker-2h", 7)
        + "writable = ['open']\n"
        + &device("x*", "meter.toml", 8)
        + &device("xy", "meter.toml", 9);
    let site = metered(&wire, &(fleet("'1-3'") + &others));
    let read_all_ways = || {
        let output = site.run("read meter-* current --json");
        let output = output.expect(1, &["cannot read meter-2", "1 of 3 devices gave no values"]);
        assert_eq!(each(&output, "values"), json!([{"current": 1}, {"current": 3}]));
        site.run("read x? voltage").expect(0, &["x* at ", "\n\nxy at ", "230.1"]);
        assert_eq!(each(&site.run("read x* --json").expect(0, &[]), "device"), json!(["x*"]));
        let output = site.run("read * closed --json").expect(0, &["left out", "meter-1"]);
        assert_eq!(each(&output, "device"), json!(["incomer"]));
        let output = site.run("read * closed current --json").expect(1, &[]);
        assert_eq!(each(&output, "device"), json!(["meter-1", "meter-3", "incomer", "x*", "xy"]));
        site.run("read x? curent").expect(2, &["did you mean `current`?"]);
        site.run("read pump-*").expect(2, &["no device matches `pump-*`"]);
        site.run("write x? current 1 --yes").expect(2, &["name one device"]);
        site.run("command inc* open --yes").expect(2, &["name one device"]);
    };
    read_all_ways();
    let daemon = site.start();
    daemon.wait_for_status("meter-2", false);
    ["meter-1", "meter-3", "xy"].iter().for_each(|name| daemon.wait_for_status(name, true));
    read_all_ways();
    assert!(wire.state().devices.values().all(|device| device.write_requests().is_empty()));

    let output = site.run("status meter-* xy").expect(0, &["3 of 4 devices online", "offline"]);
    assert!(!output.stdout.contains("incomer"));
    let devices = &site.run("status x* --json").json()["buses"][0]["devices"];
    assert_eq!((&devices[0]["name"], &devices[1]), (&json!("x*"), &Value::Null));
    site.run("status incomr").expect(2, &["did you mean `incomer`?"]);

    let watch = Daemon::spawn(&mut site.command(&["read", "meter-*", "--watch", "--json"]));
    watch.wait_for_value("meter-3", "current", 3);
    watch.wait_for_log("cannot read meter-2");
}

#[test]
fn a_pattern_leaves_the_daemon_its_polls_between_two_devices() {
    let wire = Wire::tcp(meters(1..=9));
    let config = fleet("'1-8'") + "interval = '1h'\n" + &device("fast", "meter.toml", 9);
    let site = metered(&wire, &config);
    let daemon = site.start();
    (1..=8).for_each(|unit| daemon.wait_for_status(&format!("meter-{unit}"), true));
    // Each read takes longer than the other's interval, so a poll is due whenever one ends.
    let (asked, units) = mpsc::channel();
    wire.fault(move |exchange| {
        let _ = asked.send(exchange.unit);
        vec![Act::Pause(if exchange.unit == 9 { 0 } else { 120 }), Act::Send(exchange.reply)]
    });
    site.run("read meter-* current").expect(0, &["meter-8 at"]);
    let mut units: Vec<_> = units.try_iter().skip_while(|&unit| unit == 9).collect();
    units.dedup();
    assert_eq!(units[..15], [1, 9, 2, 9, 3, 9, 4, 9, 5, 9, 6, 9, 7, 9, 8]);
}

#[test]
fn a_watched_pattern_follows_a_reload() {
    let wire = Wire::tcp(meters(1..=3));
    let site = metered(&wire, &fleet("'1-2'"));
    let daemon = site.start();
    daemon.wait_for_status("meter-2", true);
    let watch = ["read", "meter-*", "current", "--watch", "--every", "50ms", "--json"];
    let watch = Daemon::spawn(&mut site.command(&watch));
    watch.wait_for_value("meter-2", "current", 2);
    site.set_config(&format!("{}profile = 'meter.toml'\n{}", wire.bus("b"), fleet("'1-3'")));
    site.run("reload").expect(0, &[]);
    watch.wait_for_value("meter-3", "current", 3);
}

#[test]
fn the_history_of_a_fleet_takes_no_open_file_for_each_device() {
    let wire = Wire::tcp(meters(1..=60));
    let site = metered(&wire, &(fleet("'1-60'") + "[output.history]\n"));
    let mut daemon = site.start();
    (1..=60).for_each(|unit| daemon.wait_for_value(&format!("meter-{unit}"), "current", unit));
    daemon.stop();
    let history = site.command(&["history", "*", "current", "--csv"]);
    let mut limited = std::process::Command::new("sh");
    limited.args(["-c", "ulimit -n 40 && exec \"$@\"", "sh"]);
    limited.arg(history.get_program()).args(history.get_args()).current_dir(site.path(""));
    Output::of(&mut limited).expect(0, &[",meter-1,current,1,", ",meter-60,current,60,"]);
}

#[test]
fn history_takes_patterns_and_finds_devices_that_have_left_the_config() {
    let wire = Wire::tcp(meters([1, 3]));
    let site = metered(&wire, &(fleet("'1-3'") + "[output.history]\n"));
    let recorded = || {
        let mut devices: Vec<String> =
            serde_json::from_value(each(&site.run("history meter-* current --json"), "device"))
                .unwrap();
        devices.dedup();
        devices
    };
    let mut daemon = site.start();
    eventually("both meters", || (recorded() == ["meter-1", "meter-3"]).then_some(()));
    daemon.stop();
    site.run("history meter-* current")
        .expect(0, &["meter-3: current in A", "left out", "meter-2"]);
    site.run("history meter-? current --csv")
        .expect(0, &["time,device,point,min", "Z,meter-3,current,3,"]);
    site.run("history meter-3 current --csv").expect(0, &["time,point,min", "Z,current,3,"]);
    site.run("history meter-* curent").expect(2, &["did you mean `current`?"]);
    site.run("history pump* current").expect(2, &["no device matches"]);
    site.set_config(&(NOWHERE.to_owned() + &fleet("3")));
    assert_eq!(recorded(), ["meter-3", "meter-1"]);
}

fn scan(option: &str, wire: &Wire, rest: &str) -> std::process::Command {
    let mut command = pollgate();
    command.args(["scan", option, &wire.address()]).args(rest.split(' '));
    command
}

#[test]
fn a_scan_folds_like_units_and_its_output_runs_as_it_is() {
    let mut devices = meters([1, 2, 3, 6]);
    devices.extend([(4, models::breaker()), (7, Device::default().with(500, &[1]))]);
    let (wire, folder) = (Wire::serial(devices), site(""));
    let mut command = scan("--serial", &wire, "--baud 115200 --units 1-8 --profile meter.toml");
    let output = Output::of(command.current_dir(folder.path(""))).expect(
        0,
        &["name = \"meter-{unit}\"", "units = \"1-3,6\"", "breaker-2h-4", "# Unit 7 answers"],
    );
    let elsewhere = site("").with("pollgate.toml", &output.stdout);
    fs::remove_file(elsewhere.path("meter.toml")).unwrap();
    assert_eq!(elsewhere.run("check --json").json()["warnings"], json!([]));
    let records = elsewhere.once();
    assert_eq!(records.value("meter-6", "current"), 6);
    assert_eq!(records.value("breaker-2h-4", "closed"), true);
    Output::of(&mut scan("--serial", &wire, "--profile kr102")).expect(2, &["`kr-102`?"]);
}

#[test]
fn a_scan_gives_a_crowded_line_an_interval_that_it_can_keep() {
    let wire = Wire::serial((1..=6).map(|unit| (unit, models::breaker())));
    let output = Output::of(&mut scan("--serial", &wire, "--baud 115200 --units 1-6"));
    let config = output.expect(0, &["interval = \"5s\"", "units = \"1-6\""]).stdout;
    let site = site("").with("pollgate.toml", &config);
    assert_eq!(site.run("check --json").json()["warnings"], json!([]));
}

fn found(output: &Output) -> Value {
    let entries = output.json().as_array().unwrap().clone();
    entries.iter().map(|entry| json!([entry["unit"], entry["profiles"]])).collect()
}

#[test]
fn a_late_reply_in_the_quick_pass_counts_for_its_own_unit() {
    let slow = |device| Device { latency: Duration::from_millis(150), ..device };
    let devices = [(2, slow(models::breaker())), (4, models::meter()), (12, slow(models::kr102()))];
    for (option, wire) in [
        ("--serial", Wire::serial(devices.clone())),
        ("--rtu-over-tcp", Wire::rtu_over_tcp(devices)),
    ] {
        let output =
            Output::of(&mut scan(option, &wire, "--units 1-12 --timeout 1s --quick --json"));
        let expected = json!([[2, ["breaker-2h"]], [4, ["harmonic-meter"]], [12, ["kr-102"]]]);
        assert_eq!(found(&output.expect(0, &[])), expected);
    }
}

#[test]
fn the_slow_pass_finds_a_unit_whose_first_reply_was_lost() {
    let wire = Wire::serial([(2, models::breaker()), (3, models::meter())]);
    let mut is_first = true;
    wire.fault(move |exchange| match exchange.unit == 2 && std::mem::take(&mut is_first) {
        true => vec![],
        false => vec![Act::Send(exchange.reply)],
    });
    let output = Output::of(&mut scan("--serial", &wire, "--units 1-3 --json"));
    let output = output.expect(0, &["the quick pass found 1 unit"]);
    assert_eq!(found(&output), json!([[2, ["breaker-2h"]], [3, ["harmonic-meter"]]]));
}

#[test]
fn a_gateway_that_queues_requests_is_not_hurried() {
    let wire = Wire::tcp([(1, models::breaker()), (9, models::meter())]);
    let (asked, units) = std::sync::mpsc::channel();
    wire.fault(move |exchange| {
        asked.send(exchange.unit).unwrap();
        let wait = if exchange.reply.is_empty() { 250 } else { 0 };
        vec![Act::Pause(wait), Act::Send(exchange.reply)]
    });
    let output = Output::of(&mut scan("--tcp", &wire, "--units 1-9 --json")).expect(0, &[]);
    assert_eq!(found(&output), json!([[1, ["breaker-2h"]], [9, ["harmonic-meter"]]]));
    assert_eq!(units.try_iter().filter(|unit| (3..=8).contains(unit)).count(), 6);
}

#[test]
fn ctrl_c_in_the_slow_pass_still_prints_the_config() {
    let wire = Wire::serial([(3, models::breaker())]);
    let (site, piped) = (site(""), std::process::Stdio::piped);
    let mut command = scan("--serial", &wire, "--baud 115200 --units 1-60");
    let mut process = command.stdout(piped()).stderr(piped()).spawn().unwrap();
    let log = std::io::BufReader::new(process.stderr.take().unwrap());
    let mut lines = std::io::BufRead::lines(log).map(Result::unwrap);
    assert!(lines.next().unwrap().starts_with("found unit 3"));
    assert!(lines.next().unwrap().starts_with("the quick pass found 1 unit"));
    let id = nix::unistd::Pid::from_raw(process.id().cast_signed());
    nix::sys::signal::kill(id, Signal::SIGINT).unwrap();
    let output = process.wait_with_output().unwrap();
    assert!(output.status.success());
    site.write("pollgate.toml", str::from_utf8(&output.stdout).unwrap());
    assert_eq!(site.once().value("breaker-2h-3", "closed"), true);
}
