//! Bad lines and bad servers, through a pseudo-terminal or a socket. No fault may give a wrong value.
#![cfg(test)]

mod support;

use std::time::Duration;

use support::{
    Act, Daemon, Device, Exchange, Records, Site, Wire, device, eventually, models, with_crc,
};

/// Three requests whose replies look alike.
const PROFILE: &str = "name = 'alike'
point = [
  { name = 'a', address = 0, type = 'u32' },
  { name = 'b', address = 1000, type = 'u32' },
  { name = 'c', address = 2000, type = 'u32' },
]";
const POINTS: [(&str, u16); 3] = [("a", 0), ("b", 1000), ("c", 2000)];

fn right_value(unit: u8, address: u16) -> u16 {
    address + u16::from(unit)
}

fn units() -> [(u8, Device); 2] {
    let fill = |unit| {
        POINTS.iter().fold(Device::default(), |device, &(_, at)| {
            device.with(at, &[0, right_value(unit, at)])
        })
    };
    [1, 2].map(|unit| (unit, fill(unit)))
}

struct Run {
    daemon: Daemon,
    site: Site,
}

impl Run {
    fn on(wire: &Wire) -> Self {
        Self::with(wire, "", "")
    }

    fn with(wire: &Wire, bus_keys: &str, keys_of_u1: &str) -> Self {
        let unit = |unit| device(&format!("u{unit}"), "alike.toml", unit) + "interval = '50ms'\n";
        let config = format!(
            "{}timeout = '200ms'\n{bus_keys}\n{}{keys_of_u1}\n{}",
            wire.bus("b"),
            unit(1),
            unit(2)
        );
        let site = Site::new(&config).with("alike.toml", PROFILE);
        Self { daemon: site.start(), site }
    }

    /// Waits for more of every point of both units.
    #[track_caller]
    fn values_arrive(&self, polls: usize) {
        let so_far = self.daemon.records();
        self.daemon.wait_until("more of every point", |records| {
            let has_more = |name, point| {
                records.history(name, point).len() >= so_far.history(name, point).len() + polls
            };
            ["u1", "u2"].iter().all(|name| POINTS.iter().all(|(point, _)| has_more(name, point)))
        });
    }

    #[track_caller]
    fn all_were_right(mut self) -> Records {
        let records = self.daemon.stop();
        for (unit, (point, address)) in
            [1, 2].into_iter().flat_map(|unit| POINTS.map(|point| (unit, point)))
        {
            let history = records.history(&format!("u{unit}"), point);
            assert!(
                history.iter().all(|value| *value == right_value(unit, address)),
                "u{unit} {point}: {history:?}"
            );
        }
        records
    }
}

/// Spoils every seventh exchange, several times over, and then mends the wire.
#[track_caller]
fn survives(wire: &Wire, spoil: fn(Exchange) -> Vec<Act>) -> Records {
    let run = Run::on(wire);
    let (spoilt, count) = std::sync::mpsc::channel();
    wire.fault(move |exchange| match exchange.number % 7 {
        3 => spoilt.send(()).map(|()| spoil(exchange)).unwrap_or_default(),
        _ => vec![Act::Send(exchange.reply)],
    });
    (0..6).for_each(|_| count.recv_timeout(support::PATIENCE).unwrap());
    wire.mend();
    run.values_arrive(3);
    run.all_were_right()
}

/// With the fault on every exchange, from the first.
#[track_caller]
fn works_through(wire: &Wire, fault: fn(Exchange) -> Vec<Act>) {
    wire.fault(fault);
    let run = Run::on(wire);
    run.values_arrive(4);
    run.all_were_right();
}

fn rtu_wires() -> [Wire; 2] {
    [Wire::serial(units()), Wire::rtu_over_tcp(units())]
}

mod rtu {
    use super::*;

    #[test]
    fn a_reply_just_after_its_timeout() {
        rtu_wires().iter().for_each(|wire| {
            drop(survives(wire, |exchange| vec![Act::Pause(260), Act::Send(exchange.reply)]))
        });
    }

    #[test]
    fn a_reply_several_timeouts_late() {
        survives(&Wire::serial(units()), |exchange| {
            vec![Act::Pause(750), Act::Send(exchange.reply)]
        });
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
                exchange
                    .reply
                    .iter()
                    .map(|byte| byte ^ u8::from(exchange.number % 3 == 0))
                    .collect(),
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
        let group =
            nix::unistd::Group::from_gid(site.path("port").metadata().unwrap().gid().into());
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
}

mod tcp {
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
        let config =
            wire.bus("b").replace("127.0.0.1", "plc.test") + &device("u1", "alike.toml", 1);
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
        assert_eq!(
            run.site.run("status --json").json()["buses"][0]["devices"][0]["errors"]["link"],
            0
        );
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
                true => vec![Act::Send(
                    [&exchange.request[..5], &[3, exchange.unit, 0x83, 0x0B]].concat(),
                )],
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
}

#[test]
fn a_bus_that_hangs_holds_up_no_other() {
    let (stuck, working) = (Wire::serial([]), Wire::tcp([(1, models::compensator())]));
    let config = stuck.bus("stuck")
        + "timeout = '60s'\n"
        + &device("dead", "kr-102", 1)
        + &working.bus("working")
        + &device("caps", "reactive-compensator", 1)
        + "interval = '20ms'";
    let site = Site::new(&config);
    let mut daemon = site.start();
    daemon.wait_for_polls("caps", "frequency", 20);
    assert!(daemon.stop().statuses("dead").is_empty());
}

#[test]
fn refused_points_are_named_and_come_back() {
    let mut caps = models::compensator().with(7, &[2301]);
    caps.holding.remove(&37);
    let wire = Wire::serial([
        (1, caps),
        (2, Device { functions: vec![1, 3], ..models::kr102().with(0x201, &[398]) }),
    ]);
    let site = Site::new(
        &(wire.bus("b") + &device("caps", "reactive-compensator", 1) + &device("kr", "kr-102", 2)),
    );
    let daemon = site.start();
    daemon.wait_for_log(
        "caps: cannot read 1 point (refused: illegal address (exception 02)): frequency",
    );
    daemon.wait_for_log("kr: does not take function 0x41");
    daemon.wait_for_value("caps", "voltage_l1", 230.1);
    daemon.wait_for_value("kr", "voltage_l1_l3", 398);
    wire.device(1, |caps| caps.set(37, &[4999]));
    daemon.wait_for_value("caps", "frequency", 49.99);
}

#[test]
fn an_overloaded_bus_says_so_once() {
    let wire =
        Wire::serial([(1, Device { latency: Duration::from_millis(60), ..models::compensator() })]);
    let site = Site::new(
        &(wire.bus("b") + &device("caps", "reactive-compensator", 1) + "interval = '10ms'"),
    );
    site.run("check").expect(0, &["cannot keep its intervals"]);
    let daemon = site.start();
    daemon.wait_for_log("overloaded");
    daemon.wait_for_polls("caps", "frequency", 20);
    assert_eq!(daemon.log().matches("overloaded").count(), 1);
}
