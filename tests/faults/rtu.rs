//! Faults of an RS485 line and its adapter.

use super::*;

#[test]
fn a_reply_just_after_its_timeout() {
    rtu_wires().iter().for_each(|wire| {
        drop(survives(wire, |exchange| vec![Act::Pause(260), Act::Send(exchange.reply)]))
    });
}

#[test]
fn a_reply_several_timeouts_late() {
    survives(&Wire::serial(units()), |exchange| vec![Act::Pause(750), Act::Send(exchange.reply)]);
}

#[test]
fn a_unit_that_stays_one_reply_behind() {
    let wire = Wire::serial(units());
    let (run, mut held) = (Run::on(&wire), Vec::new());
    run.values_arrive(1);
    wire.fault(move |exchange| match exchange.unit {
        1 => vec![Act::Send(std::mem::replace(&mut held, exchange.reply))],
        _ => vec![Act::Send(exchange.reply)],
    });
    run.daemon.wait_for_polls("u2", "c", 40);
    wire.mend();
    run.values_arrive(2);
    run.all_were_right();
}

#[test]
fn an_adapter_that_echoes() {
    rtu_wires().iter().for_each(|wire| {
        works_through(wire, |exchange| {
            vec![Act::Send(exchange.request), Act::Pause(3), Act::Send(exchange.reply)]
        })
    });
}

#[test]
fn stray_bytes_before_and_after() {
    works_through(&Wire::serial(units()), |exchange| {
        let like_a_beginning = vec![0x00, 0xFF, exchange.unit, 3, 4];
        vec![
            Act::Send(like_a_beginning),
            Act::Pause(5),
            Act::Send(exchange.reply),
            Act::Send(vec![0, exchange.unit]),
        ]
    });
}

#[test]
fn a_reply_in_pieces_that_take_longer_than_the_timeout() {
    works_through(&Wire::serial(units()), |exchange| {
        exchange
            .reply
            .into_iter()
            .flat_map(|byte| [Act::Pause(30), Act::Send(vec![byte])])
            .collect()
    });
}

#[test]
fn a_reply_cut_short() {
    survives(&Wire::serial(units()), |exchange| {
        vec![Act::Send(exchange.reply[..2 + exchange.number % 6].into())]
    });
}

#[test]
fn a_flipped_bit() {
    survives(&Wire::serial(units()), |mut exchange| {
        exchange.reply[exchange.number % 9] ^= 0x10;
        vec![Act::Send(exchange.reply)]
    });
}

#[test]
fn the_wrong_count() {
    survives(&Wire::serial(units()), |exchange| {
        vec![Act::Send(with_crc(&[exchange.unit, 3, 6, 9, 9, 9, 9, 9, 9]))]
    });
}

#[test]
fn a_right_checksum_on_too_many_bytes_is_not_blamed_on_parity() {
    let wire = Wire::serial(units());
    wire.fault(|exchange| {
        let body = &exchange.reply[..exchange.reply.len() - 2];
        vec![Act::Send(with_crc(&[body, &[0x5F]].concat()))]
    });
    let run = Run::on(&wire);
    run.daemon.wait_for_log("a right checksum but too many bytes; the line carried it intact");
    assert!(!run.daemon.log().contains("parity"));
    assert!(run.all_were_right().history("u1", "a").is_empty());
    without_config(&format!("probe --serial {} --timeout 200ms holding 0-1", wire.address()))
        .expect(1, &["error: reply with a right checksum but too many bytes"]);
}

#[test]
fn a_device_that_gives_a_register_too_many_is_no_second_master() {
    let wire = Wire::serial(units());
    wire.fault(|exchange| vec![Act::Send(with_crc(&[exchange.unit, 3, 6, 9, 9, 9, 9, 9, 9]))]);
    let run = Run::on(&wire);
    run.daemon.wait_for_log("a right checksum but too many bytes; the line carried it intact");
    assert!(!run.daemon.log().contains("second master"));
}

#[test]
fn another_units_address() {
    survives(&Wire::serial(units()), |exchange| {
        vec![Act::Send(with_crc(&[3 - exchange.unit, 3, 4, 9, 9, 9, 9]))]
    });
}

#[test]
fn a_line_that_babbles() {
    survives(&Wire::serial(units()), |_| {
        (0..300).flat_map(|byte| [Act::Send(vec![byte as u8; 3]), Act::Pause(1)]).collect()
    });
}

#[test]
fn checksum_errors_get_advice_and_few_lines() {
    let wire = Wire::serial(units());
    wire.fault(|exchange| {
        vec![Act::Send(
            exchange.reply.iter().map(|byte| byte ^ u8::from(exchange.number % 3 == 0)).collect(),
        )]
    });
    let run = Run::on(&wire);
    run.daemon.wait_for_log("checksum error; check parity");
    run.values_arrive(5);
    assert!(run.daemon.log().matches("bad replies").count() <= 2);
    run.all_were_right();
}

#[test]
fn an_adapter_that_is_missing_at_first_then_unplugged_and_back() {
    let mut wire = Wire::serial(units());
    wire.unplug();
    let run = Run::on(&wire);
    let open_ports = || {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", run.daemon.pid())).unwrap();
        descriptors
            .filter_map(|entry| entry.ok()?.path().read_link().ok())
            .filter(|path| path.starts_with("/dev/pts"))
            .count()
    };
    for _ in 0..2 {
        run.daemon.wait_for_status("u1", false);
        eventually("the port to be closed", || (open_ports() == 0).then_some(()));
        wire.plug();
        run.values_arrive(2);
        assert_eq!(open_ports(), 1);
        wire.unplug();
    }
    assert!(run.daemon.log().contains("does not exist; is the adapter plugged in?"));
    run.all_were_right();
}

#[test]
fn a_port_that_another_program_holds_is_said_to_be_in_use() {
    let wire = Wire::serial(units());
    let first = Run::on(&wire);
    first.values_arrive(1);
    let second = Run::on(&wire);
    second.daemon.wait_for_log("is in use by another program");
    first.all_were_right();
    second.values_arrive(1);
}

#[test]
fn permission_denied_names_the_ports_group() {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};
    let site = Site::new(
        &("[[bus]]\nname = 'b'\nserial = 'port'\n".to_owned() + &device("d", "kr-102", 1)),
    )
    .with("port", "");
    std::fs::set_permissions(site.path("port"), PermissionsExt::from_mode(0o000)).unwrap();
    let group = nix::unistd::Group::from_gid(site.path("port").metadata().unwrap().gid().into());
    let advice = format!("add this user to the group {}", group.unwrap().unwrap().name);
    support::Output::of(&mut site.unprivileged(&["read", "d"]))
        .expect(1, &["permission denied", &advice]);
}

#[test]
fn a_crash_does_not_lock_the_next_start_out_of_a_pseudo_terminal() {
    use std::os::unix::fs::PermissionsExt;
    let wire = Wire::serial(units());
    let port = std::fs::canonicalize(wire.address()).unwrap();
    std::fs::set_permissions(&port, PermissionsExt::from_mode(0o666)).unwrap();
    let site = Site::new(
        &(wire.bus("b").replace(&wire.address(), port.to_str().unwrap())
            + &device("u1", "alike.toml", 1)),
    )
    .with("alike.toml", PROFILE);
    let mut daemon = site.start();
    daemon.wait_for_status("u1", true);
    daemon.end_with(nix::sys::signal::Signal::SIGKILL);
    std::fs::remove_dir_all(site.path("state")).unwrap();
    support::Output::of(&mut site.unprivileged(&["read", "u1", "b"])).expect(0, &["1001"]);
}

#[test]
fn no_request_comes_before_the_lines_silence_or_the_units_own() {
    let wire = Wire::serial(units());
    let run = Run::with(&wire, "", "silence = '25ms'");
    run.values_arrive(10);
    let least = |unit| {
        wire.state()
            .silences
            .iter()
            .filter(|silence| silence.0 == unit)
            .map(|silence| silence.1)
            .min()
            .unwrap()
    };
    assert!(least(1) >= Duration::from_millis(25) && least(2) >= Duration::from_micros(1750));
}

#[test]
fn swapped_checksums_are_named_and_accepted_only_if_set() {
    let wire = Wire::serial(units());
    let swap = |unit| {
        move |mut exchange: Exchange| {
            if exchange.unit <= unit {
                let length = exchange.reply.len();
                exchange.reply.swap(length - 1, length - 2);
            }
            vec![Act::Send(exchange.reply)]
        }
    };
    wire.fault(swap(1));
    let unset = Run::on(&wire);
    unset.daemon.wait_for_log("set `swap_crc`");
    assert!(unset.all_were_right().history("u1", "a").is_empty());

    let replies = Run::with(&wire, "", "swap_crc = 'replies'");
    replies.values_arrive(2);
    replies.all_were_right();

    wire.state().swapped_requests = true;
    Run::with(&wire, "", "swap_crc = true").daemon.wait_for_value("u1", "c", 2001);
}

#[test]
fn kernel_rs485_control_that_a_port_lacks_is_a_status() {
    let wire = Wire::serial(units());
    Run::with(&wire, "rs485 = true", "").daemon.wait_for_log("has no kernel RS485 control");
}

#[test]
fn parity_and_stop_bits_can_be_set() {
    Run::with(&Wire::serial(units()), "parity = 'Even'\nstop_bits = 2", "").values_arrive(1);
}
