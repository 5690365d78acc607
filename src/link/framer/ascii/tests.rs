use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::link::framer::tests::{Line, read, sealed};
use crate::link::framer::{Framer, Mode};
use crate::model::{Exception, Table, Unit};
use crate::protocol::{Failure, LateReplyGuard, Reply, Request};

/// The example that is usual for the protocol.
const REPLY: &[u8] = b":110306AE4156524340CC\r\n";

fn line() -> Line {
    Line::in_mode(Mode::Ascii, 17, read(Table::Holding, 0x6B, 3))
}

#[test]
fn a_reply_is_understood_in_either_case() {
    assert_eq!(line().sent, b":1103006B00037E\r\n");
    for reply in [REPLY, &REPLY.to_ascii_lowercase()] {
        assert_eq!(line().words(reply), Some(vec![0xAE41, 0x5652, 0x4340]));
    }
    assert_eq!(line().hears(b":1183026A\r\n"), Ok(Reply::Refused(Exception(2))));
}

#[test]
fn a_bad_reply_is_named_for_what_it_is() {
    const UNENDED: Failure = Failure::Mismatch("a right checksum but no CR LF at its end");
    let cases: [(&[u8], Failure); 12] = [
        (b":110306AE4156524340CD\r\n", Failure::Checksum),
        // That is how the kernel hands over a character with the wrong parity.
        (b":110306AE41565243\x000CC\r\n", Failure::Checksum),
        (b":110306AE415652+340CC\r\n", Failure::Checksum),
        (b":110306AE4156524340CC\n", UNENDED),
        (b":110306AE4156524340CC\r", UNENDED),
        (b":110306AE4156524340CC0\r\n", Failure::Checksum),
        (b":110306AE4156", Failure::CutShort),
        (b":110306AE415652434000CC\r\n", Failure::TOO_LONG),
        (b":110306AE4156524F\r\n", Failure::TOO_SHORT),
        (b":120306AE4156524340CB\r\n", Failure::OtherUnit(Unit(18))),
        (&sealed(&[17, 3, 6, 0, 1, 0, 2, 0, 3]), Failure::IN_RTU),
        (b"\r\n", Failure::Timeout(line().peer.timeout)),
    ];
    for (received, failure) in cases {
        assert_eq!(line().hears(received), Err(failure), "{}", received.escape_ascii());
    }
    let rtu = Line::in_mode(Mode::Rtu, 17, read(Table::Holding, 0x6B, 3));
    assert_eq!(rtu.hears(REPLY), Err(Failure::IN_ASCII));
}

#[test]
fn an_echo_is_no_reply_even_if_damage_has_changed_its_case() {
    let write = Request::WriteOne { table: Table::Holding, address: 0x4E, word: 0xFF00 };
    let line = Line::in_mode(Mode::Ascii, 3, write);
    assert_eq!(line.words(&line.sent), None);
    assert_eq!(line.words(&line.sent.to_ascii_lowercase()), None);
    assert_eq!(line.words(&line.sent.repeat(2)), Some(vec![]));
}

#[test]
fn a_request_is_not_counted_as_a_reply() {
    let heard = [&line().sent, REPLY].concat();
    assert_eq!(Mode::Ascii.find_any(&heard, &LateReplyGuard::default()), Some(17..heard.len()));
}

#[test]
fn a_damaged_reply_is_not_ours_if_it_could_be_that_of_another_unit_that_owes_one() {
    let (line, mut guard) = (line(), LateReplyGuard::default());
    let Line { peer, request, sent, .. } = &line;
    let framer = Framer { mode: Mode::Ascii, peer, request, sent, line_is_direct: true };
    let from_18_or_17 = b":110306AE4156524340CB\r\n";
    assert_eq!(framer.spoilt_reply_len(from_18_or_17, &guard), Some(8));
    let now = tokio::time::Instant::now();
    guard.note_sent(&crate::protocol::Peer { unit: Unit(18), ..*peer }, request, now, now);
    assert_eq!(framer.spoilt_reply_len(from_18_or_17, &guard), None);
}

#[test]
fn no_flipped_bit_and_no_lost_or_doubled_run_of_characters_changes_a_value() {
    let reply = frame_of(&[17, 3, 6, 0, 0, 0x80, 0x80, 0xAB, 0]);
    let is_harmless =
        |received: &[u8]| line().words(received).is_none_or(|words| words == [0, 0x8080, 0xAB00]);
    for start in 0..reply.len() {
        for bit in 0..8 {
            let mut flipped = reply.clone();
            flipped[start] ^= 1 << bit;
            assert!(is_harmless(&flipped), "{start} {bit}");
        }
        for end in start + 1..=reply.len() {
            assert_eq!(line().words(&[&reply[..start], &reply[end..]].concat()), None);
            assert!(is_harmless(&[&reply[..end], &reply[start..]].concat()), "{start} {end}");
        }
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded(300))]

    #[test]
    fn a_reply_is_found_behind_echo_and_noise(
        echo: bool,
        noise in vec(vec(prop_oneof![any::<u8>(), prop::sample::select(&b":\r\n1103"[..])], 0..12), 3),
    ) {
        let line = line();
        let echo = if echo { &line.sent[..] } else { &[] };
        let received = [&noise[0][..], echo, &noise[1], REPLY, &noise[2]].concat();
        prop_assert_eq!(line.words(&received), Some(vec![0xAE41, 0x5652, 0x4340]));
    }
}
