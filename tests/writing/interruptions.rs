//! Signals, stalls, reloads and callers who leave, in the middle of an order.

use std::io::Read;
use std::net::Shutdown;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::thread::sleep;
use std::time::Duration;

use super::*;

const CLOSE: [(u8, u16, u16); 2] = [(6, 0x4F, 0x00FF), (6, 0x4E, 0x00FF)];
/// As a client of the first release sends it, with no time.
const OLD_ORDER: &[u8] =
    b"{\"change\":{\"device\":\"d\",\"target\":\"close\",\"value\":null,\"dry_run\":false}}\n";

/// An open breaker that takes 300 ms over each answer.
fn breaker() -> Rig {
    let model = Device { latency: Duration::from_millis(300), ..models::breaker() };
    let keys = "writable = ['close']\ntimeout = '1s'\ninterval = '30s'";
    Rig::new("breaker-2h", model.with(0x21, &[BREAKER_REMOTE]), keys)
}

impl Rig {
    fn start(&self) -> Daemon {
        let daemon = self.site.start();
        daemon.wait_for_status("d", true);
        daemon
    }

    fn begin_to_close(&self) -> Daemon {
        Daemon::spawn(&mut self.site.command(&["command", "d", "close", "--yes", "--json"]))
    }

    fn wait_for_selection(&self) {
        eventually("the selection", || self.wire.device(1, |unit| unit.writes.first().copied()));
    }

    fn send_old_order(&self) -> UnixStream {
        let mut socket = UnixStream::connect(self.site.path("state/control.sock")).unwrap();
        socket.write_all(OLD_ORDER).unwrap();
        socket
    }

    /// The only write on record has this outcome and reason.
    #[track_caller]
    fn expect_record(&self, outcome: &str, reason: &str) {
        let stored = eventually("the record", || Some(self.stored()).filter(|all| !all.is_empty()));
        assert!(stored.len() == 1 && stored[0]["outcome"] == outcome, "{stored:?}");
        assert!(stored[0]["reason"].as_str().unwrap_or_default().contains(reason), "{stored:?}");
    }
}

#[test]
fn a_signal_before_the_first_write_refuses_a_direct_command() {
    let rig = breaker();
    rig.wire.device(1, |breaker| breaker.online = false);
    let (asked, is_asked) = std::sync::mpsc::channel();
    rig.wire.fault(move |exchange| {
        let _ = asked.send(());
        vec![Act::Send(exchange.reply)]
    });
    let mut caller = rig.begin_to_close();
    is_asked.recv_timeout(support::PATIENCE).unwrap();
    caller.signal(Signal::SIGINT);
    rig.wire.device(1, |breaker| breaker.online = true);
    assert_eq!(caller.wait_for_exit(), Some(1));
    rig.expect_record("refused", "caller left");
    assert_eq!(rig.writes(), []);
}

#[test]
fn a_signal_after_the_first_write_lets_a_direct_command_finish() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let rig = breaker();
        let mut caller = rig.begin_to_close();
        rig.wait_for_selection();
        assert_eq!(caller.end_with(signal), Some(0));
        assert_eq!(caller.records().of("write", "d")[0]["outcome"], "confirmed");
        assert_eq!(rig.writes(), CLOSE);
    }
}

#[test]
fn the_daemon_finishes_a_command_whose_caller_leaves_after_its_first_write() {
    let rig = breaker();
    let _daemon = rig.start();
    let mut caller = rig.begin_to_close();
    rig.wait_for_selection();
    caller.end_with(Signal::SIGKILL);
    rig.expect_record("confirmed", "");
    assert_eq!(rig.writes(), CLOSE);
}

#[test]
fn an_order_is_refused_if_its_caller_left_while_the_daemon_stood_still() {
    let rig = breaker();
    let daemon = rig.start();
    daemon.signal(Signal::SIGSTOP);
    drop(rig.send_old_order());
    daemon.signal(Signal::SIGCONT);
    rig.expect_record("refused", "caller left");
    assert_eq!(rig.writes(), []);
}

#[test]
fn an_order_that_sat_in_the_socket_has_expired_though_its_caller_waits() {
    let rig = breaker();
    let daemon = rig.start();
    // The real client gives its order to a stand-in, so that the test knows when it has.
    let (socket, aside) = (rig.site.path("state/control.sock"), rig.site.path("state/real.sock"));
    std::fs::rename(&socket, &aside).unwrap();
    let stand_in = std::os::unix::net::UnixListener::bind(&socket).unwrap();
    let mut caller = rig.begin_to_close();
    let (mut order, mut held) = (String::new(), Vec::new());
    while order.is_empty() {
        held.push(stand_in.accept().unwrap().0);
        std::io::BufReader::new(held.last().unwrap()).read_line(&mut order).unwrap();
    }
    // It gets no sign of life, and gives up.
    assert_eq!(caller.wait_for_exit(), Some(1));
    assert!(caller.log().contains("stopped answering, so the outcome is unknown"));

    std::fs::rename(&aside, &socket).unwrap();
    let mut late = UnixStream::connect(&socket).unwrap();
    late.write_all(order.as_bytes()).unwrap();
    daemon.wait_for_log("refused: the order has expired");
    assert_eq!(rig.writes(), []);
}

#[test]
fn an_older_client_that_half_closes_its_socket_is_still_there() {
    let rig = breaker();
    let _daemon = rig.start();
    let mut socket = rig.send_old_order();
    socket.shutdown(Shutdown::Write).unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&answer).unwrap()["Ok"]["verdict"], "confirmed");
    assert_eq!(rig.writes(), CLOSE);
}

#[test]
fn a_stall_between_select_and_operate_leaves_the_breaker_open() {
    let rig = breaker();
    let daemon = rig.start();
    let _caller = rig.begin_to_close();
    rig.wait_for_selection();
    daemon.signal(Signal::SIGSTOP);
    sleep(Duration::from_secs(4));
    daemon.signal(Signal::SIGCONT);
    rig.expect_record("failed", "stood still");
    assert_eq!(rig.writes(), CLOSE[..1]);
}

#[test]
fn a_stop_and_a_reload_wait_for_the_command_in_progress() {
    let (stop, reload) = (Signal::SIGTERM, Signal::SIGHUP);
    for signals in [&[stop][..], &[reload], &[reload, stop]] {
        let rig = breaker();
        let mut daemon = rig.start();
        rig.site.set_config(&(rig.wire.bus("renamed") + &device("d", "breaker-2h", 1)));
        let mut caller = rig.begin_to_close();
        rig.wait_for_selection();
        for &signal in signals {
            daemon.signal(signal);
            sleep(Duration::from_millis(200));
        }
        assert_eq!(caller.wait_for_exit(), Some(0), "{}", caller.log());
        assert_eq!(rig.writes(), CLOSE);
        if signals == [reload] {
            daemon.wait_for_log("reloaded: 1 device on 1 bus, 0 unchanged");
            daemon.signal(stop);
        }
        assert_eq!(daemon.wait_for_exit(), Some(0));
        assert_eq!(daemon.records().of("write", "d").len(), 1);
    }
}

#[test]
fn while_a_stop_waits_new_orders_are_refused_and_the_watchdog_is_fed() {
    let rig = Rig::custom(Wire::tcp, "writable = ['*']\nconfirm_within = '25s'");
    rig.wire.device(1, |unit| unit.write_rule = |_, _, _, _| Ok(false));
    let manager = UnixDatagram::bind(rig.site.path("notify")).unwrap();
    manager.set_read_timeout(Some(support::PATIENCE)).unwrap();
    let wait_for_notice = |notice: &str| {
        let mut bytes = [0; 256];
        while !manager.recv(&mut bytes).map(|_| bytes.starts_with(notice.as_bytes())).unwrap() {}
    };
    let mut command = rig.site.command(&["run"]);
    command.env("NOTIFY_SOCKET", rig.site.path("notify")).env("WATCHDOG_USEC", "200000");
    let mut daemon = Daemon::spawn(command.env_remove("WATCHDOG_PID"));
    wait_for_notice("READY=1");
    let write = ["write", "d", "limit", "7", "--yes", "--json"];
    let mut caller = Daemon::spawn(&mut rig.site.command(&write));
    eventually("the write", || rig.wire.device(1, |unit| unit.writes.first().copied()));
    daemon.signal(Signal::SIGTERM);
    wait_for_notice("STOPPING=1");
    wait_for_notice("WATCHDOG=1");
    rig.refused("write d limit 8", 1, "the gateway is stopping");
    rig.wire.device(1, |unit| unit.set(0, &[7]));
    assert_eq!((caller.wait_for_exit(), daemon.wait_for_exit()), (Some(0), Some(0)));
}

/// Makes one `fsync` take `$SLOW_FSYNC_SECONDS`, once the file `$SLOW_FSYNC` exists.
const SLOW_FSYNC: &str = r#"
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>
int fsync(int fd) {
    if (unlink(getenv("SLOW_FSYNC")) == 0) sleep(atoi(getenv("SLOW_FSYNC_SECONDS")));
    return syscall(SYS_fsync, fd);
}
int fdatasync(int fd) { return fsync(fd); }
"#;

#[test]
fn a_slow_disk_gives_one_record_also_after_the_next_start() {
    let cases = [
        (4, false, "write d limit 7", "confirmed"),
        (4, true, "write d limit 7", "confirmed"),
        // The record itself is slow, and not the attempt.
        (4, false, "write d limit 700", "refused"),
        (4, true, "write d limit 700", "refused"),
        // The order expires meanwhile.
        (11, true, "write d limit 7", "refused"),
    ];
    std::thread::scope(|scope| {
        for (seconds, has_daemon, line, outcome) in cases {
            scope.spawn(move || write_on_a_slow_disk(seconds, has_daemon, line, outcome));
        }
    });
}

fn write_on_a_slow_disk(seconds: u32, has_daemon: bool, line: &str, outcome: &str) {
    let rig = Rig::custom(Wire::tcp, "writable = ['*']\n[output.jsonl]\npath = 'records'");
    rig.site.write("slow.c", SLOW_FSYNC);
    let mut compiler = std::process::Command::new("cc");
    compiler.current_dir(rig.site.path("")).args(["-shared", "-fPIC", "-o", "slow.so", "slow.c"]);
    support::Output::of(&mut compiler).expect(0, &[]);
    let slowed = |line: &str| {
        let mut command = rig.site.command(&line.split(' ').collect::<Vec<_>>());
        command
            .env("LD_PRELOAD", rig.site.path("slow.so"))
            .env("SLOW_FSYNC", rig.site.path("slow"));
        command.env("SLOW_FSYNC_SECONDS", seconds.to_string());
        command
    };
    let once = || rig.site.run("run --once").expect(0, &[]);
    once();
    let daemon = has_daemon.then(|| Daemon::spawn(&mut slowed("run")));
    daemon.iter().for_each(|daemon| daemon.wait_for_log("d: online"));
    rig.site.write("slow", "");
    let told = support::Output::of(&mut slowed(&format!("{line} --yes --json"))).json();
    assert!(!rig.site.path("slow").exists(), "no fsync was slowed");
    assert_eq!(told["outcome"], outcome, "{told}");
    assert_eq!(rig.writes().len(), usize::from(outcome == "confirmed"));
    let mut log = String::new();
    if let Some(mut daemon) = daemon {
        daemon.stop();
        log = daemon.log();
    }
    log += &once().stderr;
    assert_eq!(log.matches("write of limit").count(), 1, "{log}");
    let file = std::fs::read_to_string(rig.site.path("records")).unwrap();
    assert_eq!(support::Records::parse(file.lines()).of("write", "d"), [&told]);
    assert_eq!(rig.stored(), [told]);
}
