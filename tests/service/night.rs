//! What the log and `status` tell someone who was not watching.

use crate::support::{Site, Wire, device, models};
use crate::{assert_logged_once, meter, metered, site, status_of};

#[test]
fn a_trip_is_a_warning_in_words_and_stands_in_status_and_the_summary() {
    let wire = Wire::tcp([(1, models::breaker())]);
    let incomer = device("incomer", "breaker-2h", 1);
    let site = Site::new(&format!("log.summary = '1s'\n{}{incomer}", wire.bus("b")));
    let daemon = site.start();
    daemon.wait_for_value("incomer", "closed", true);
    wire.device(1, |breaker| breaker.set(0x1A, &[0x2612, 0x1903, 0x0007, 4100, 0, 8, 0, 0x8000]));
    daemon.wait_for_log(
        "WARN  incomer: event: trip at 2026-12-19T03:00:07: cause instantaneous, current 4100 A",
    );
    daemon.wait_for_log("1 alarm standing (incomer tripped)");
    site.run("status").expect(0, &["SEVERITY", "incomer  tripped"]);
    assert_eq!(status_of(&site, "incomer")["alarms"][0]["name"], "tripped");
}

#[test]
fn a_bus_that_is_missing_is_one_line_and_status_says_since_when() {
    let bus = "log.summary = '1s'\n[[bus]]\nname = 'panel'\nserial = 'missing'\n";
    let site = site(&format!("{bus}{}{}", metered("x", 1), metered("y", 2)));
    let daemon = site.start();
    daemon.wait_for_log("0 of 2 devices online (offline: x, y)");
    assert_logged_once(&daemon, "does not exist");
    assert_logged_once(&daemon, "WARN  bus panel: offline, with its 2 devices");
    site.run("status").expect(0, &["offline, since 2"]);
}

#[test]
fn frames_are_traced_at_any_log_level() {
    let wire = Wire::tcp([(1, meter(230))]);
    let site = site(&format!("log.level = 'error'\n{}{}", wire.bus("b"), metered("x", 1)));
    let daemon = site.start();
    daemon.wait_for_value("x", "voltage", 230);
    site.run("trace x").expect(0, &[]);
    daemon.wait_for_log("x: < 230");
}
