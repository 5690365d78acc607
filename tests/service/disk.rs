//! A small disk under the state folder, which only the daemon's mount namespace has.

use std::fs;
use std::path::PathBuf;

use nix::sys::statvfs::statvfs;

use crate::support::{Daemon, Records, Site, Wire, device, eventually};
use crate::{event_site, log_events, meter, scripted};

fn start_on_small_disk(site: &Site) -> Daemon {
    const SCRIPT: &str =
        r#"mkdir "$STATE" && mount -t tmpfs -o size=4m,mode=750 tmpfs "$STATE" && exec "$@""#;
    let unshare = ["unshare", "--map-root-user", "--mount"];
    let mut command = scripted(&unshare, SCRIPT, &site.command(&["run"]));
    Daemon::spawn(command.env("STATE", site.path("state")))
}

/// A file of the state folder, as the daemon sees it.
fn inside(daemon: &Daemon, site: &Site, name: &str) -> PathBuf {
    format!("/proc/{}/root{}/{name}", daemon.pid(), site.path("state").display()).into()
}

#[test]
#[ignore = "needs unshare and mount namespaces: run tests/run.sh"]
fn json_lines_leave_a_quarter_of_a_small_disk_and_go_on_when_there_is_room() {
    let wire = Wire::tcp([(1, meter(230))]);
    let point = |number| format!("[[point]]\nname = '{}_{number}'\naddress = 0\n", "a".repeat(50));
    let wide = "name = 'wide'\n".to_owned() + &(0..500).map(point).collect::<String>();
    let config = wire.bus("b") + &device("x", "wide.toml", 1) + "interval = '10ms'\n";
    let site = Site::new(&(config + "[output.jsonl]\npath = 'state/records'\n"));
    let site = site.with("wide.toml", &wide);
    let mut daemon = start_on_small_disk(&site);
    daemon.wait_for_log("the disk is nearly full");
    let disk = statvfs(&inside(&daemon, &site, "")).unwrap();
    assert!(disk.blocks_available() + 1 >= disk.blocks() / 4, "{disk:?}");
    fs::write(inside(&daemon, &site, "records"), "").unwrap();
    daemon.wait_for_log("records again");
    daemon.stop();
    assert!(!daemon.log().contains("cannot use the store"));
}

#[test]
#[ignore = "needs unshare and mount namespaces: run tests/run.sh"]
fn an_event_and_a_write_from_a_full_disk_are_stored_and_written_once_when_there_is_room() {
    // One file shares the full disk, and the other has taken the records before the store did.
    for file in ["state/records", "records"] {
        let (wire, site) = event_site(&format!("[output.jsonl]\npath = '{file}'\n"));
        log_events(&wire, 1);
        let mut daemon = start_on_small_disk(&site);
        daemon.wait_for_log("event: soe at 2026-12-19T08:00:00");
        let [filler, state, file] =
            ["filler", "", &format!("../{file}")].map(|name| inside(&daemon, &site, name));
        let counts = || {
            let text = fs::read_to_string(&file).unwrap_or_default();
            let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
            let records = Records::parse(whole);
            ["event", "write"].map(|kind| records.of(kind, "feeder").len())
        };
        eventually("the first event", || (counts() == [1, 0]).then_some(()));
        eventually("a full disk", || {
            fs::write(&filler, vec![0; 5 << 20]).unwrap_err();
            // A journal that the store had open meanwhile would leave room behind.
            std::thread::sleep(std::time::Duration::from_millis(200));
            (statvfs(&filler).unwrap().blocks_available() == 0).then_some(())
        });
        log_events(&wire, 2);
        daemon.wait_for_log("event: soe at 2026-12-19T08:00:01");
        // Commands reach the daemon's socket the same way.
        site.write("pollgate.toml", &format!("state_dir = '{}'\n", state.display()));
        site.run("command feeder set_clock --yes").expect(1, &["refused"]);

        fs::remove_file(filler).unwrap();
        eventually("both to be stored", || {
            (site.run("events --json").records().0.len() == 3).then_some(())
        });
        eventually("both in the file", || (counts() == [2, 1]).then_some(()));
        log_events(&wire, 3);
        daemon.wait_for_log("event: soe at 2026-12-19T08:00:02");
        eventually("the next event", || (counts()[0] >= 3).then_some(()));
        assert_eq!(counts(), [3, 1]);
        daemon.stop();
        assert_eq!(daemon.log().matches("event: soe").count(), 3);
    }
}
