//! The log under the journal. The daemon gets a /run of its own, so the machine's journal gets nothing.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;

use crate::support::{Daemon, Site, Wire, eventually};
use crate::{meter, metered, scripted, site};

/// The site's file `stream` is its standard error, and the site's `socket` is the journal's.
fn start_under_journal(site: &Site) -> Daemon {
    const SCRIPT: &str = r#"mount -t tmpfs tmpfs /run && mkdir /run/systemd &&
        ln -s "$SITE" /run/systemd/journal && exec "$@" 2>>"$SITE/stream""#;
    let stream = File::create(site.path("stream")).unwrap().metadata().unwrap();
    let unshare = ["unshare", "--map-root-user", "--mount"];
    let mut command = scripted(&unshare, SCRIPT, &site.command(&["run"]));
    command.env("SITE", site.path(""));
    Daemon::spawn(command.env("JOURNAL_STREAM", format!("{}:{}", stream.dev(), stream.ino())))
}

fn stream(site: &Site) -> String {
    fs::read_to_string(site.path("stream")).unwrap()
}

fn one_alive_and_one_dead() -> (Wire, Site) {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&(wire.bus("panel") + &metered("ввод", 1) + &metered("feeder", 2)));
    (wire, site)
}

#[test]
#[ignore = "needs unshare and mount namespaces: run tests/run.sh"]
fn entries_have_priorities_and_fields() {
    let (_wire, site) = one_alive_and_one_dead();
    let journal = UnixDatagram::bind(site.path("socket")).unwrap();
    journal.set_nonblocking(true).unwrap();
    let (_daemon, mut entries) = (start_under_journal(&site), Vec::new());
    let mut entry_with = |part: &str| {
        eventually(part, || {
            let mut bytes = [0; 4096];
            while let Ok(length) = journal.recv(&mut bytes) {
                entries.push(String::from_utf8(bytes[..length].into()).unwrap());
            }
            entries.iter().find(|entry| entry.contains(part)).cloned()
        })
    };
    assert_eq!(
        entry_with("ввод: online"),
        "PRIORITY=6\nSYSLOG_IDENTIFIER=pollgate\n\
         MESSAGE=ввод: online (unit 1 on bus panel, meter)\nBUS=panel\nDEVICE=ввод\n"
    );
    let offline = entry_with("\nMESSAGE=feeder: offline");
    assert!(offline.starts_with("PRIORITY=4\n"), "{offline}");
    assert!(offline.ends_with("\nBUS=panel\nDEVICE=feeder\n"), "{offline}");
    assert_eq!(stream(&site), "");
}

#[test]
#[ignore = "needs unshare and mount namespaces: run tests/run.sh"]
fn without_the_socket_the_stream_has_priorities_and_no_time_or_colour() {
    let (_wire, site) = one_alive_and_one_dead();
    let mut daemon = start_under_journal(&site);
    eventually("an outage", || stream(&site).contains("\n<4>feeder: offline").then_some(()));
    daemon.stop();
    let log = stream(&site);
    assert!(log.starts_with("<6>pollgate ") && log.contains("\n<6>ввод: online"), "{log}");
    assert!(log.ends_with("\n<6>stopped\n") && !log.contains('\x1b'), "{log}");
}

#[test]
#[ignore = "needs unshare and mount namespaces: run tests/run.sh"]
fn each_line_of_a_mistake_is_an_error() {
    let site = site("buss = []\n");
    assert_eq!(start_under_journal(&site).wait_for_exit(), Some(2));
    let log = stream(&site);
    assert!(log.contains("pollgate.toml:2:1") && log.contains("buss = []"), "{log}");
    assert!(log.lines().all(|line| line.starts_with("<3>") && !line.contains('\x1b')), "{log}");
}

#[test]
fn a_stream_other_than_the_journals_gets_times_and_levels() {
    let (_wire, site) = one_alive_and_one_dead();
    let daemon = Daemon::spawn(site.command(&["run"]).env("JOURNAL_STREAM", "0:0"));
    daemon.wait_for_log(" WARN  feeder: offline");
    let log = daemon.log();
    assert!(log.lines().all(|line| line[..23].parse::<jiff::civil::DateTime>().is_ok()), "{log}");
    assert!(!log.contains('\x1b'), "{log}");
}
