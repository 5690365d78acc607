//! Faults of a Modbus ASCII line.

use super::*;

fn serial() -> Wire {
    Wire::new(Transport::Serial, Framing::Ascii, units())
}

fn wires() -> [Wire; 2] {
    [serial(), Wire::new(Transport::Tcp, Framing::Ascii, units())]
}

#[test]
fn a_reply_just_after_its_timeout() {
    for wire in wires() {
        survives(&wire, |exchange| vec![Act::Pause(260), Act::Send(exchange.reply)]);
    }
}

#[test]
fn an_echo_then_noise_then_a_reply_in_lower_case() {
    for wire in wires() {
        works_through(&wire, |exchange| {
            let (noise, reply) = (b"\0\xFF\r\n:01".into(), exchange.reply.to_ascii_lowercase());
            vec![Act::Send(exchange.request), Act::Send(noise), Act::Pause(3), Act::Send(reply)]
        });
    }
}

#[test]
fn a_pause_inside_a_reply_that_is_longer_than_the_timeout() {
    let wire = serial();
    wire.fault(|exchange| {
        let (head, tail) = exchange.reply.split_at(1 + exchange.number % 12);
        vec![Act::Send(head.into()), Act::Pause(400), Act::Send(tail.into())]
    });
    let run = Run::on(&wire);
    run.values_arrive(1);
    run.all_were_right();
}

#[test]
fn damage_that_the_lrc_does_not_show() {
    // Losing the value's two zero bytes leaves the sum as it was.
    survives(&serial(), |exchange| {
        vec![Act::Send([&exchange.reply[..7], &exchange.reply[11..]].concat())]
    });
}

#[test]
fn a_parity_error() {
    survives(&serial(), |mut exchange| {
        exchange.reply[exchange.number % 15] = 0;
        vec![Act::Send(exchange.reply)]
    });
}

#[test]
fn a_second_master_is_noticed_and_its_replies_are_not_published() {
    let wire = serial();
    let run = Run::on(&wire);
    run.values_arrive(1);
    let foreign = || Act::Send(with_lrc(&[1, 3, 4, 9, 9, 9, 9]));
    wire.fault(move |exchange| match exchange.unit {
        2 => vec![foreign(), Act::Send(exchange.reply)],
        _ => vec![Act::Send(exchange.reply)],
    });
    run.daemon.wait_for_log("there may be a second master");
    wire.fault(move |exchange| match exchange.number % 3 {
        0 => vec![Act::Send([with_lrc(&[1, 3, 4, 9, 9, 9, 9]), exchange.reply].concat())],
        _ => vec![Act::Send(exchange.reply)],
    });
    run.values_arrive(2);
    run.all_were_right();
}

#[test]
fn the_log_says_when_the_framing_is_wrong() {
    let (rtu, ascii) = (Wire::serial(units()), serial());
    rtu.fault(|exchange| vec![Act::Send(with_lrc(&exchange.reply[..exchange.reply.len() - 2]))]);
    Run::on(&rtu).daemon.wait_for_log("reply with ASCII framing; set `framing = \"ascii\"`");
    ascii.fault(|exchange| vec![Act::Send(with_crc(&[exchange.unit, 3, 4, 0, 0, 0, 1]))]);
    Run::on(&ascii).daemon.wait_for_log("reply with RTU framing; set `framing = \"rtu\"`");
    ascii.fault(|_| Vec::new());
    Run::on(&ascii).daemon.wait_for_log("set to ASCII and not RTU");
}

#[test]
fn a_trace_shows_the_characters() {
    let wire = serial();
    let run = Run::with(&wire, "data_bits = 7\nparity = 'even'", "");
    run.values_arrive(1);
    run.site.run("trace u1").expect(0, &[]);
    run.daemon.wait_for_log("[:010300000002FA\\r\\n]");
}

#[test]
fn a_write_is_never_repeated() {
    wires().iter().for_each(an_unanswered_write_is_sent_once);
}
