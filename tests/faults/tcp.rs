//! Faults of a connection and its server.

use super::*;

#[test]
fn a_late_reply() {
    survives(&Wire::tcp(units()), |exchange| vec![Act::Pause(300), Act::Send(exchange.reply)]);
}

#[test]
fn doubled_replies() {
    let wire = Wire::tcp(units());
    works_through(&wire, |exchange| {
        vec![Act::Send(exchange.reply.clone()), Act::Pause(2), Act::Send(exchange.reply)]
    });
}

#[test]
fn a_reply_with_another_number_unit_or_count() {
    survives(&Wire::tcp(units()), |mut exchange| {
        let last = exchange.reply.len() - 1;
        exchange.reply[last] ^= 0x55;
        exchange.reply[[1, 6, 8, 7, 3][exchange.number / 7 % 5]] ^= 3;
        vec![Act::Send(exchange.reply)]
    });
}

#[test]
fn a_reply_cut_short_or_in_pieces() {
    survives(&Wire::tcp(units()), |exchange| {
        vec![Act::Send(exchange.reply[..exchange.reply.len() - 2].into())]
    });
    works_through(&Wire::tcp(units()), |exchange| {
        exchange
            .reply
            .chunks(4)
            .flat_map(|piece| [Act::Send(piece.into()), Act::Pause(20)])
            .collect()
    });
}

#[test]
fn a_dropped_connection() {
    for wire in [Wire::tcp(units()), Wire::rtu_over_tcp(units())] {
        survives(&wire, |_| vec![Act::HangUp]);
    }
}

#[test]
fn a_server_that_hangs_up_after_every_reply() {
    works_through(&Wire::tcp(units()), |exchange| vec![Act::Send(exchange.reply), Act::HangUp]);
}

#[test]
fn a_half_open_connection() {
    for wire in [Wire::tcp(units()), Wire::rtu_over_tcp(units())] {
        survives(&wire, |_| vec![Act::Freeze]);
    }
}

#[test]
fn a_server_that_comes_later() {
    let mut wire = Wire::tcp(units());
    wire.unplug();
    eventually("the port to close", || std::net::TcpStream::connect(wire.address()).err());
    let run = Run::on(&wire);
    run.daemon.wait_for_log("connection refused");
    wire.plug();
    run.values_arrive(2);
}

/// The daemon gets a hosts file of its own and no DNS, so nothing is asked outside.
#[test]
#[ignore = "needs unshare and mount namespaces: run tests/run.sh"]
fn a_name_that_resolves_later() {
    let wire = Wire::tcp(units());
    let config = wire.bus("b").replace("127.0.0.1", "plc.test") + &device("u1", "alike.toml", 1);
    let site = Site::new(&config)
        .with("alike.toml", PROFILE)
        .with("hosts", "")
        .with("nsswitch.conf", "hosts: files\n");
    let script = "mount --bind hosts /etc/hosts && mount --bind nsswitch.conf /etc/nsswitch.conf && exec \"$0\" run -c pollgate.toml";
    let mut unshare = std::process::Command::new("unshare");
    unshare.args([
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        script,
        env!("CARGO_BIN_EXE_pollgate"),
    ]);
    let daemon = Daemon::spawn(unshare.current_dir(site.path("")));
    daemon.wait_for_log("does not resolve");
    site.write("hosts", "127.0.0.1 plc.test\n");
    daemon.wait_for_value("u1", "b", 1001);
}

#[test]
fn a_server_that_takes_one_client_and_needs_a_pause() {
    let wire = Wire::tcp(units());
    wire.state().takes_one_client = true;
    wire.state().deaf_for = Duration::from_millis(100);
    let run = Run::with(&wire, "connect_pause = '1s'", "");
    run.values_arrive(3);
    assert_eq!(run.site.run("status --json").json()["buses"][0]["devices"][0]["errors"]["link"], 0);
    wire.fault(|exchange| {
        vec![if exchange.number % 50 == 0 { Act::HangUp } else { Act::Send(exchange.reply) }]
    });
    run.values_arrive(20);
    run.all_were_right();
}

#[test]
fn a_dead_unit_behind_a_gateway_leaves_its_neighbour_online() {
    for gateway_answers in [false, true] {
        let wire = Wire::tcp(units());
        wire.device(1, |dead| dead.online = false);
        wire.fault(move |exchange| match exchange.reply.is_empty() && gateway_answers {
            true => {
                vec![Act::Send([&exchange.request[..5], &[3, exchange.unit, 0x83, 0x0B]].concat())]
            }
            false => vec![Act::Send(exchange.reply)],
        });
        let run = Run::on(&wire);
        run.daemon.wait_for_status("u1", false);
        run.daemon.wait_for_polls("u2", "c", 40);
        assert_eq!(run.daemon.log().matches("u1").count(), 1);
        assert_eq!(run.all_were_right().statuses("u2"), [true]);
        assert_eq!(wire.state().connections, 1);
    }
}

fn with_header(exchange: Exchange, change: impl FnOnce(&mut Vec<u8>)) -> Vec<Act> {
    let mut reply = exchange.reply;
    change(&mut reply);
    vec![Act::Send(reply)]
}

fn as_transaction_0(exchange: Exchange) -> Vec<Act> {
    with_header(exchange, |reply| reply[..2].fill(0))
}

fn as_unit_1(exchange: Exchange) -> Vec<Act> {
    with_header(exchange, |reply| reply[6] = 1)
}

#[test]
fn a_wrong_length_or_extra_bytes_need_no_setting() {
    let faults: [fn(Exchange) -> Vec<Act>; 4] = [
        |exchange| with_header(exchange, |reply| reply[5] = 6),
        |exchange| {
            with_header(exchange, |reply| {
                reply[5] += 1;
                reply.push(0x5F);
            })
        },
        |exchange| vec![Act::Send(exchange.reply), Act::Pause(2), Act::Send(vec![0x5F])],
        |exchange| {
            vec![Act::Send([&exchange.reply[..6], &with_crc(&exchange.reply[6..])].concat())]
        },
    ];
    for fault in faults {
        let wire = Wire::tcp(units());
        works_through(&wire, fault);
        assert_eq!(wire.state().connections, 1);
    }
}

#[test]
fn a_wrong_id_or_unit_gives_no_value_until_the_line_in_the_log_is_added() {
    type Fault = fn(Exchange) -> Vec<Act>;
    for (fault, quirk) in [(as_transaction_0 as Fault, "transaction_id"), (as_unit_1, "unit_id")] {
        let (wire, line) = (Wire::tcp(units()), format!("quirks = [\"{quirk}\"]"));
        wire.fault(fault);
        let mut run = Run::on(&wire);
        run.daemon.wait_for_log(&line);
        assert!(run.daemon.stop().history("u2", "a").is_empty());

        let link = format!("--tcp {} --timeout 200ms", wire.address());
        let probe = format!("probe {link} --unit 2 holding 1000-1001");
        run.site.run(&probe).expect(1, &[&line]);
        run.site.run("read u2").expect(1, &[&line]);
        run.site.run(&format!("scan {link} --units 2")).expect(1, &[&line]);
        run.site.run(&format!("{probe} --quirks {quirk}")).expect(0, &["1002"]);

        let run = Run::with(&wire, &line, "");
        run.values_arrive(4);
        run.all_were_right();
    }
}

#[test]
fn the_quirk_is_named_though_the_server_hangs_up_after_every_reply() {
    let wire = Wire::tcp(units());
    wire.fault(|exchange| as_transaction_0(exchange).into_iter().chain([Act::HangUp]).collect());
    Run::on(&wire).daemon.wait_for_log("quirks = [\"transaction_id\"]");
}

#[test]
fn with_no_id_a_late_or_doubled_reply_passes_for_no_other() {
    for is_doubled in [false, true] {
        let wire = Wire::tcp(units());
        wire.fault(move |mut exchange| {
            exchange.reply[..2].fill(0);
            let reply = || Act::Send(exchange.reply.clone());
            match is_doubled {
                true => vec![reply(), Act::Pause(2), reply()],
                false if exchange.number % 13 == 12 => vec![Act::Pause(300), reply()],
                false => vec![reply()],
            }
        });
        let run = Run::with(&wire, "quirks = ['transaction_id']", "");
        run.values_arrive(8);
        run.all_were_right();
    }
}

#[test]
fn with_no_id_and_no_unit_a_late_reply_passes_for_no_other_units() {
    let wire = Wire::tcp(units());
    wire.fault(|exchange| {
        let pause = Act::Pause(if exchange.number % 13 == 12 { 500 } else { 0 });
        vec![pause, Act::Send([&[0, 0, 0, 0, 0, 6, 1], &exchange.reply[7..]].concat())]
    });
    let run = Run::with(&wire, "quirks = ['transaction_id', 'unit_id', 'length']", "");
    run.values_arrive(8);
    run.all_were_right();
}
