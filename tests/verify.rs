//! `pollgate verify` and the daemon's check, against devices whose profiles are wrong in known ways.
#![cfg(test)]

mod support;

use std::process::{Child, Stdio};

use serde_json::Value;
use support::{Device, Output, Site, Wire, device, eventually, free_port, models, pollgate};

const PROFILE: &str = r#"name = "meter"
defaults = { type = "f32" }
point = [
  { address = 10, name = "voltage", phases = true, unit = "V" },
  { address = 16, name = "current", phases = true, unit = "A" },
  { address = 22, name = "active_power", phases = true, unit = "kW" },
  { address = 28, name = "active_power", unit = "kW" },
  { address = 30, name = "apparent_power", phases = true, unit = "kVA" },
  { address = 36, name = "power_factor", phases = true },
  { address = 42, name = "frequency", unit = "Hz" },
]
"#;

/// The registers of `PROFILE`, with the powers divided by `ratio`.
fn floats(ratio: f32) -> Vec<u16> {
    let (volts, amperes, factors) =
        ([230.1, 229.3, 231.7], [41.3, 28.9, 35.6], [0.96, -0.91, 0.88]);
    let apparent: [f32; 3] = std::array::from_fn(|at| volts[at] * amperes[at] / 1000.0 / ratio);
    let active: [f32; 3] = std::array::from_fn(|at| apparent[at] * factors[at]);
    let all =
        [&volts[..], &amperes, &active, &[active.iter().sum()], &apparent, &factors, &[49.98]];
    all.concat().iter().flat_map(|x| [(x.to_bits() >> 16) as u16, x.to_bits() as u16]).collect()
}

struct Bench {
    wire: Wire,
    site: Site,
    config: String,
}

impl Bench {
    fn new(meter: Device, profile: &str) -> Self {
        let wire = Wire::tcp([(1, meter)]);
        let config =
            format!("prefer_units = [\"MW\"]\n{}{}", wire.bus("b"), device("m", profile, 1));
        Self { site: Site::new(&config).with("meter.toml", PROFILE), wire, config }
    }

    fn of(meter: Device) -> Self {
        Self::new(meter, "meter.toml")
    }

    /// The candidates of the only finding.
    fn candidates(&self) -> Vec<Value> {
        let report = self.site.run("verify --json").expect(1, &["not verified: m"]).json();
        assert_eq!(report["findings"].as_array().unwrap().len(), 1, "{report:#}");
        report["findings"][0]["candidates"].as_array().unwrap().clone()
    }

    fn paste(&self, candidate: &Value) {
        let lines =
            candidate["overrides"].as_array().unwrap().iter().map(|line| line.as_str().unwrap());
        self.site.set_config(&format!("{}{}\n", self.config, lines.collect::<Vec<_>>().join("\n")));
    }

    fn expect_mended(&self) {
        self.site.run("verify m").expect(0, &["14 holding, 0 failing, 0 untestable"]);
        assert!(self.wire.device(1, |meter| meter.write_requests().is_empty()));
    }
}

#[test]
fn a_right_profile_holds_with_and_without_the_daemon() {
    let bench = Bench::of(Device::default().with(10, &floats(1.0)));
    bench.expect_mended();
    let daemon = bench.site.start();
    daemon.wait_for_status("m", true);
    bench.expect_mended();
    bench.site.run("verify n").expect(2, &["there is no device `n`"]);
    bench.wire.device(1, |meter| meter.refusing = Some(2));
    bench.site.run("verify").expect(1, &["not verified: m"]);
}

#[test]
fn an_idle_meter_is_untestable() {
    let meter = Device::default().with(10, &floats(1.0)).with(16, &[0; 20]);
    Bench::of(meter)
        .site
        .run("verify")
        .expect(0, &["0 failing, 10 untestable", "too small to tell"]);
}

#[test]
fn each_override_for_a_power_of_ten_mends_it() {
    let bench = Bench::of(Device::default().with(10, &floats(0.001)));
    let candidates = bench.candidates();
    assert_eq!(candidates.len(), 2, "the powers or the currents: {candidates:#?}");
    for candidate in candidates {
        assert_eq!(candidate["cause"], "power_of_ten");
        bench.paste(&candidate);
        bench.expect_mended();
    }
}

#[test]
fn a_ct_ratio_that_the_powers_lack_is_named() {
    let bench = Bench::of(Device::default().with(10, &floats(40.0)));
    bench.site.run("verify").expect(1, &["if the transformers are 200/5 A", "40 times too small"]);
    bench.paste(&bench.candidates()[0]);
    bench.expect_mended();
}

#[test]
fn swapped_words_are_found() {
    let swapped: Vec<_> = floats(1.0).chunks(2).flat_map(|pair| [pair[1], pair[0]]).collect();
    let bench = Bench::of(Device::default().with(10, &swapped));
    let candidates = bench.candidates();
    assert_eq!(candidates.len(), 1, "{candidates:#?}");
    assert_eq!(candidates[0]["profile_change"], "set order = \"CDAB\"");
    bench.site.write("meter.toml", &PROFILE.replace("\"f32\"", "\"f32\", order = \"CDAB\""));
    bench.expect_mended();
}

#[test]
fn addresses_that_are_one_off_are_found_through_the_daemon() {
    let bench = Bench::of(Device { lenient: true, ..Device::default() }.with(9, &floats(1.0)));
    let daemon = bench.site.start();
    daemon.wait_for_status("m", true);
    let candidates = bench.candidates();
    assert_eq!(candidates[0]["profile_change"], "take 1 from each address", "{candidates:#?}");
    assert_eq!(candidates[0]["points"].as_array().unwrap().len(), 17);
}

/// 412.5 A × 230.1 V × 0.962 is published as 905 W. Its CT is 500/5 A.
fn compensator() -> Bench {
    let device = models::compensator()
        .with(3, &[4125, 4090, 4110, 4108, 2301, 2296, 2304, 2300, 3985, 3979, 3990, 3985])
        .with(15, &[905, 899, 902, 2706, (-120i16).cast_unsigned(), 118, 121, 119])
        .with(27, &[962, (-958i16).cast_unsigned(), 960, 960])
        .with(37, &[4999]);
    Bench::new(device, "reactive-compensator")
}

#[test]
fn the_compensators_powers_lack_its_ct_ratio() {
    let bench = compensator();
    let candidates = bench.candidates();
    assert_eq!(candidates[0]["cause"], "ratio", "{candidates:#?}");
    assert_eq!(candidates[0]["overrides"][0], "override.\"active_power_l*\" = { scale = 100 }");
    bench.paste(&candidates[0]);
    let read = bench.site.run("read m active_power_l1 --json").expect(0, &[]).json();
    assert_eq!(read["values"]["active_power_l1"], 0.0905);
    // Its apparent powers read 0, which no scale mends.
    let report = bench.site.run("verify --json").json();
    assert_eq!(report["findings"], Value::Array(Vec::new()));
    let left = report["unexplained"].as_array().unwrap();
    assert!(left.iter().all(|text| text.as_str().unwrap().contains("apparent_power")), "{left:?}");
}

#[test]
fn the_daemon_warns_of_a_lasting_failure() {
    let bench = compensator();
    bench.site.set_config(&format!("{}interval = \"200ms\"\n", bench.config));
    bench.site.start().wait_for_log(
        "`active_power_l1 = voltage_l1 × current_l1 × power_factor_l1` keeps failing",
    );
}

struct Simulator(Child);

impl Drop for Simulator {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn every_built_in_profile_holds_on_the_simulator() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/profiles")).unwrap();
    let paths: Vec<_> = folder.map(|file| file.unwrap().path()).collect();
    let names: Vec<_> =
        paths.iter().map(|path| path.file_stem().unwrap().to_str().unwrap()).collect();
    let address = format!("127.0.0.1:{}", free_port());
    let mut simulate = pollgate();
    simulate.args(["simulate", "--tcp", &address]).args(&names).stdout(Stdio::null());
    let _simulator = Simulator(simulate.spawn().unwrap());
    eventually("the simulator", || std::net::TcpStream::connect(&address).ok());
    let verify = |name: &str, unit| {
        let bus = format!("[[bus]]\nname = \"b\"\ntcp = \"{address}\"\ntimeout = \"5s\"\n");
        Site::new(&(bus + &device("m", name, unit))).run("verify")
    };
    let outputs: Vec<Output> = std::thread::scope(|scope| {
        let runs: Vec<_> = names
            .iter()
            .zip(1..)
            .map(|(name, unit)| scope.spawn(move || verify(name, unit)))
            .collect();
        runs.into_iter().map(|run| run.join().unwrap()).collect()
    });
    let is_faulty = |output: &&Output| output.code != 0 || output.stdout.contains(" 0 holding");
    let faulty: Vec<_> =
        outputs.iter().filter(is_faulty).map(|output| output.stdout.as_str()).collect();
    assert!(faulty.is_empty(), "{}", faulty.join("\n"));
}
