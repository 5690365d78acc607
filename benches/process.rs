//! The processes under test, and what the kernel says of them.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

use crate::support::Site;

static BASELINE: LazyLock<PathBuf> = LazyLock::new(|| {
    let program = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("baseline");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/baseline.c");
    let built = Command::new("cc").args(["-O2", source, "-lmodbus", "-o"]).arg(&program).status();
    assert!(built.unwrap().success(), "the baseline needs libmodbus: use benches/run.sh");
    program
});

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap())
    }

    pub fn baseline(args: &[&str]) -> Self {
        Self::start(Command::new(&*BASELINE).args(args))
    }

    pub fn gateway(site: &Site) -> Self {
        Self::start(&mut site.command(&["run"]))
    }

    /// Milliseconds of CPU a second, of all its threads, in user and kernel mode.
    pub fn cpu_over(&mut self, time: Duration) -> f64 {
        let clock = clock_getcpuclockid(Pid::from_raw(self.0.id().cast_signed())).unwrap();
        let (before, began) = (Duration::from(clock.now().unwrap()), Instant::now());
        sleep(time);
        assert!(self.0.try_wait().unwrap().is_none(), "the process has ended");
        (Duration::from(clock.now().unwrap()) - before).div_duration_f64(began.elapsed()) * 1e3
    }

    pub fn resident_mib(&self) -> f64 {
        self.mib("VmRSS:")
    }

    pub fn peak_mib(&self) -> f64 {
        self.mib("VmHWM:")
    }

    /// What is resident and not a page of the program or of a library.
    pub fn private_mib(&self) -> f64 {
        self.mib("RssAnon:")
    }

    fn mib(&self, key: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
        line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The sum of one of `status`'s counters over all devices.
pub fn total(site: &Site, counter: &str) -> u64 {
    let status = site.run("status --json").json();
    let devices = status["buses"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|bus| bus["devices"].as_array().unwrap());
    devices.map(|device| device[counter].as_u64().unwrap()).sum()
}
