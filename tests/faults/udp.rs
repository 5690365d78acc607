//! What a network does to datagrams, under each framing.

use super::*;

fn wires() -> [Wire; 3] {
    [Framing::Tcp, Framing::Rtu, Framing::Ascii]
        .map(|framing| Wire::new(Transport::Udp, framing, units()))
}

#[test]
fn every_reply_comes_twice_and_again_after_the_next_request() {
    for wire in wires() {
        wire.fault(|Exchange { reply, .. }| {
            vec![Act::Send(reply.clone()), Act::Send(reply.clone()), Act::Delay(reply)]
        });
        let run = Run::on(&wire);
        run.values_arrive(5);
        assert!(!run.daemon.log().contains("second master"));
        run.all_were_right();
    }
}

#[test]
fn a_reply_that_the_next_request_overtakes() {
    for wire in wires() {
        survives(&wire, |exchange| vec![Act::Delay(exchange.reply)]);
    }
}

#[test]
fn a_serial_server_that_sends_a_late_reply_to_whoever_asked_last() {
    for wire in wires() {
        let (run, mut held) = (Run::on(&wire), Vec::new());
        wire.fault(move |exchange| {
            if exchange.number % 7 == 3 {
                held = exchange.reply;
                return Vec::new();
            }
            vec![Act::Send(std::mem::take(&mut held)), Act::Send(exchange.reply)]
        });
        run.values_arrive(6);
        run.all_were_right();
    }
}

#[test]
fn a_truncated_datagram_is_not_completed_by_the_next() {
    for wire in wires() {
        works_through(&wire, |Exchange { reply, .. }| {
            let truncated = reply[..reply.len() - 2].into();
            vec![Act::Send(truncated), Act::Send(vec![9, 9]), Act::Send(reply)]
        });
    }
}

#[test]
fn a_datagram_from_another_port_is_not_heard() {
    works_through(
        &Wire::new(Transport::Udp, Framing::Tcp, units()),
        |Exchange { reply, .. }| {
            let foreign = [&reply[..reply.len() - 1], &[99]].concat();
            vec![Act::SendFromElsewhere(foreign), Act::Send(reply)]
        },
    );
}

#[test]
fn a_serial_server_that_splits_replies_gets_advice() {
    let wire = Wire::new(Transport::Udp, Framing::Rtu, units());
    wire.fault(|exchange| exchange.reply.chunks(5).map(|part| Act::Send(part.into())).collect());
    let run = Run::on(&wire);
    run.daemon.wait_for_log("several datagrams; lengthen the serial server's packing time");
    assert!(run.all_were_right().history("u1", "a").is_empty());
}

#[test]
fn only_a_reply_without_a_header_suggests_a_serial_server() {
    let wire = Wire::new(Transport::Udp, Framing::Tcp, units());
    wire.fault(|Exchange { mut reply, .. }| {
        reply[8] /= 2;
        vec![Act::Send(reply)]
    });
    Run::on(&wire).daemon.wait_for_log("the wrong count; the device answers this request wrongly");
    wire.fault(|exchange| vec![Act::Send(with_crc(&exchange.reply[6..]))]);
    Run::on(&wire).daemon.wait_for_log("no Modbus TCP header; check that this is Modbus TCP");
}

#[test]
fn a_silent_scan_suggests_only_what_applies_to_its_link() {
    let wire = Wire::new(Transport::Udp, Framing::Tcp, units());
    wire.fault(|_| Vec::new());
    without_config(&format!("scan --udp {} --units 1 --timeout 50ms", wire.address()))
        .expect(1, &["no unit answered; try the units 0 and 255, or --framing"]);
}

#[test]
fn a_closed_port_is_named_and_polling_resumes_when_it_opens() {
    for mut wire in wires() {
        let run = Run::on(&wire);
        run.values_arrive(1);
        wire.unplug();
        run.daemon.wait_for_log("UDP refused by");
        wire.plug();
        run.values_arrive(2);
        run.all_were_right();
    }
}

#[test]
fn a_write_is_never_repeated() {
    wires().iter().for_each(an_unanswered_write_is_sent_once);
}

#[test]
fn the_timeout_leaves_out_the_time_that_the_serial_server_gathers_a_reply() {
    for (framing, name) in [(Framing::Rtu, "rtu"), (Framing::Ascii, "ascii")] {
        let wire = Wire::new(Transport::Udp, framing, [(1, Device::default().with(0, &[7; 100]))]);
        // At 300 baud, these 100 registers take more than six seconds.
        wire.fault(|exchange| vec![Act::Pause(700), Act::Send(exchange.reply)]);
        let link = format!("--udp {} --framing {name} --baud 300", wire.address());
        without_config(&format!("probe {link} --timeout 50ms holding 0-99")).expect(0, &["0007"]);
    }
}
