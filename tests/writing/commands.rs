//! The profiles' commands, step by step.

use super::*;

const OPEN: [(u8, u16, u16); 2] = [(6, 0x4F, 0xFF00), (6, 0x4E, 0xFF00)];

#[test]
fn the_breaker_is_switched_by_select_verify_operate_confirm() {
    let rig = Rig::breaker("writable = ['open', 'close']");
    rig.confirmed("command d open");
    let requests = rig.wire.device(1, |breaker| {
        breaker.requests.iter().map(|request| (request[0], request[2])).collect::<Vec<_>>()
    });
    // The first two are probes, in case the line still carries replies to another process.
    assert_eq!(requests[..3], [(3, 0), (3, 0), (3, 0x21)]);
    // What each order is to bring about is read before it and after it.
    assert_eq!(requests[3..], [(3, 0x43), (6, 0x4F), (3, 0x43), (3, 0x21), (6, 0x4E), (3, 0x21)]);
    assert_eq!(
        (rig.writes(), rig.wire.device(1, |breaker| breaker.holding[&0x21])),
        (OPEN.into(), BREAKER_REMOTE)
    );
    rig.confirmed("command d close");
    assert_eq!(rig.writes(), [(6, 0x4F, 0x00FF), (6, 0x4E, 0x00FF)]);
}

#[test]
fn neither_order_is_sent_twice_when_its_reply_is_lost() {
    for address in [0x4F, 0x4E] {
        let rig = Rig::breaker("writable = ['open']");
        rig.lose_reply_to(address);
        rig.confirmed("command d open");
        assert_eq!(rig.writes(), OPEN);
    }
}

#[test]
fn a_selection_that_does_not_show_is_not_operated() {
    let rig = Rig::breaker("writable = ['open']");
    rig.wire.device(1, |breaker| breaker.write_rule = |_, _, _, _| Ok(false));
    rig.site.run("command d open --yes").expect(1, &["failed", "did not take the selection"]);
    assert_eq!(rig.writes(), OPEN[..1]);
}

#[test]
fn an_acknowledged_order_that_moves_nothing_has_failed() {
    let rig = Rig::breaker("writable = ['open']");
    rig.wire.device(1, |breaker| {
        breaker.set(0x43, &[0x8000]);
        breaker.write_rule = |_, _, _, _| Ok(false);
    });
    rig.site.run("command d open --yes").expect(1, &["failed", "still closed"]);
    assert_eq!(rig.writes(), OPEN);
}

#[test]
fn a_breaker_that_falls_silent_after_operate_is_in_an_unknown_state() {
    let (rig, mut silent) = (Rig::breaker("writable = ['open']"), false);
    rig.wire.fault(move |exchange| {
        silent |= exchange.address == 0x4E;
        if silent { vec![] } else { vec![Act::Send(exchange.reply)] }
    });
    rig.site.run("command d open --yes").expect(1, &["unknown"]);
    assert_eq!(rig.writes(), OPEN);
}

#[test]
fn no_other_write_comes_between_select_and_operate() {
    let rig = Rig::breaker("writable = ['open', 'close', 'key_up']");
    rig.wire.device(1, |breaker| breaker.latency = std::time::Duration::from_millis(60));
    let daemon = rig.site.start();
    daemon.wait_for_status("d", true);
    std::thread::scope(|scope| {
        for name in ["open", "key_up", "close", "key_up"] {
            let rig = &rig;
            scope.spawn(move || rig.confirmed(&format!("command d {name}")));
        }
    });
    let writes = rig.writes();
    assert_eq!(writes.len(), 6);
    assert!(
        writes.windows(2).all(|pair| pair[0].1 != 0x4F || pair[1] == (6, 0x4E, pair[0].2)),
        "{writes:?}"
    );
}

#[test]
fn each_of_the_2hs_clearings_erases_only_its_own() {
    let rig = Rig::breaker("writable = ['clear_operations', 'clear_contact_wear', 'clear_trip']");
    rig.wire.device(1, |breaker| {
        breaker.set(0x10, &[250, 17]);
        breaker.set(0x1A, &[0x2612, 0x1908, 7]);
        breaker.set(0x42, &[0x05]);
    });
    ["clear_operations", "clear_contact_wear", "clear_trip"]
        .iter()
        .for_each(|name| rig.confirmed(&format!("command d {name}")));
    assert_eq!(rig.writes(), [0x0605, 0x0505, 0x0305].map(|word| (6, 0x42, word)));
    rig.site.run("events").expect(0, &["trip at 2026-12-19T08:00:07"]);
}

#[test]
fn the_meters_clearings_work_and_unread_events_are_stored_first() {
    let meter = models::meter()
        .with(47, &[1, 2, 3])
        .with(768, &[5])
        .with(1024, &[1, 0x1002, 26, 12, 19, 8, 0, 7]);
    let rig = Rig::new(
        "harmonic-meter",
        meter,
        "writable = ['clear_energy', 'clear_demand', 'clear_events']",
    );
    ["clear_energy", "clear_demand", "clear_events"]
        .iter()
        .for_each(|name| rig.confirmed(&format!("command d {name}")));
    assert_eq!(rig.writes(), [16, 17, 18].map(|address| (16, address, 0x55AA)));
    rig.site.run("events").expect(0, &["soe at 2026-12-19T08:00:07: source relay_1, state on"]);
}

#[test]
fn clocks_are_set_to_local_time_in_one_request() {
    let now = || jiff::tz::offset(5).to_datetime(jiff::Timestamp::now());
    let bcd = |word: u16| [word >> 8, word & 0xFF].map(|byte| byte / 16 * 10 + byte % 16);
    for (profile, model) in [("harmonic-meter", models::meter()), ("breaker-2h", models::breaker())]
    {
        let (rig, before) = (Rig::new(profile, model, "writable = ['set_clock']"), now());
        support::Output::of(
            rig.site.command(&["command", "d", "set_clock", "--yes"]).env("TZ", "FIVE-5"),
        )
        .expect(0, &["confirmed"]);
        let mut parts: Vec<_> = rig.writes().iter().map(|write| write.2).collect();
        if profile == "breaker-2h" {
            parts = parts.into_iter().rev().flat_map(bcd).collect();
        }
        let [month, day, hour, minute, second] = [1, 2, 3, 4, 5].map(|index| parts[index] as i8);
        let set =
            jiff::civil::DateTime::new(2000 + parts[0] as i16, month, day, hour, minute, second, 0)
                .unwrap();
        assert!(
            set.duration_since(before).as_secs() >= -1 && now().duration_since(set).as_secs() >= -1,
            "{set}"
        );
        assert_eq!(rig.wire.device(1, |device| device.write_requests().len()), 1);
    }
}

#[test]
fn a_command_that_a_later_step_would_stop_sends_nothing() {
    let rig = Rig::custom(Wire::serial, "writable = ['*']");
    rig.refused("command d out_of_range", 2, "its write of ratio: it is out of range");
    rig.refused("command d out_of_range_at_new_ratio", 2, "its write of current");
    rig.refused("command d empty_slot", 1, "slot is empty");
    rig.refused("command d unmet_precondition", 1, "it needs limit == 9");
}

#[test]
fn a_later_step_may_depend_on_an_earlier_one() {
    let rig = Rig::custom(Wire::serial, "writable = ['*']");
    rig.confirmed("command d in_range_at_new_ratio");
    rig.confirmed("command d meets_its_precondition");
    assert_eq!(rig.writes(), [(6, 1, 50), (6, 2, 100), (6, 0, 9), (6, 3, 1)]);
}

#[test]
fn a_command_that_has_changed_something_is_never_refused() {
    let rig = Rig::custom(Wire::serial, "writable = ['*']");
    rig.wire.device(1, |unit| {
        unit.write_rule = |_, _, address, _| if address == 3 { Err(3) } else { Ok(true) }
    });
    rig.site.run("command d meets_its_precondition --yes").expect(1, &[": failed: "]);
}

#[test]
fn a_trip_that_comes_between_the_collect_and_the_erase_is_stored_too() {
    let rig = Rig::breaker("writable = ['clear_trip']");
    rig.wire.device(1, |breaker| {
        breaker.set(0x1A, &[0x2612, 0x1908, 7]);
        // Register 0x42 is read after the collect, for the erase bit to be merged into it.
        breaker.latency = std::time::Duration::from_millis(200);
    });
    let mut caller =
        Daemon::spawn(&mut rig.site.command(&["command", "d", "clear_trip", "--yes", "--json"]));
    eventually("the collect to be over", || {
        rig.wire.device(1, |breaker| {
            let is_over = breaker.requests.iter().any(|request| {
                request[..2] == [3, 0] && (request[2]..request[2] + request[4]).contains(&0x42)
            });
            is_over.then(|| breaker.set(0x1A, &[0x2612, 0x1908, 9]))
        })
    });
    assert_eq!(caller.wait_for_exit(), Some(0));
    let trips = ["trip at 2026-12-19T08:00:07", "trip at 2026-12-19T08:00:09"];
    rig.site.run("events").expect(0, &trips);
}

#[test]
fn clearing_the_demands_shows_in_a_new_peak_but_not_in_an_acknowledgement() {
    let meter = models::meter().with(768, &[900, 26, 12, 1, 8, 0]);
    let rig = Rig::new("harmonic-meter", meter, "writable = ['clear_demand']");
    rig.wire.device(1, |meter| meter.write_rule = |_, _, _, _| Ok(false));
    rig.site.run("command d clear_demand --yes").expect(1, &["failed", "not cleared"]);
    rig.wire.device(1, |meter| {
        meter.write_rule = |meter, _, _, _| {
            meter.set(768, &[400, 26, 12, 19, 8, 30]);
            Ok(false)
        }
    });
    rig.confirmed("command d clear_demand");
}

#[test]
fn the_question_before_close_says_that_the_breaker_has_tripped() {
    let rig = Rig::breaker("writable = ['close']");
    assert!(!rig.site.run("command d close").expect(2, &["[y/N]"]).stderr.contains("tripped"));
    rig.wire.device(1, |breaker| {
        breaker.set(0x1A, &[0x2612, 0x1903, 0x0007, 4100, 4, 1, 0, 0x8000 | BREAKER_REMOTE])
    });
    let caution =
        "has tripped: trip_cause long delay, trip_current 4100 A, trip_time 2026-12-19T03:00:07";
    rig.site.run("command d close").expect(2, &[caution, "[y/N]"]);
    assert!(rig.writes().is_empty());
}
