use proptest::collection::vec;
use proptest::prelude::*;

use super::rtu::is_sound;
use super::*;
use crate::model::{Block, Exception, Span, Table};
use crate::protocol::Reply;

fn bytes(hex: &str) -> Vec<u8> {
    hex.split(' ').map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

pub(super) fn sealed(body: &[u8]) -> Vec<u8> {
    [body, &checksum(body, false)].concat()
}

pub(super) fn read(table: Table, start: u16, count: u16) -> Request {
    Request::Read(Span::new(table, start, count))
}

fn write_many(table: Table, start: u16, words: &[u16]) -> Request {
    Request::WriteMany(Block {
        span: Span::new(table, start, words.len() as u16),
        words: words.into(),
    })
}

fn scatter(groups: &[(u16, u16)]) -> Request {
    let spans = groups.iter().map(|&(start, count)| Span::new(Table::Holding, start, count));
    Request::Scatter { function: 0x41, spans: spans.collect() }
}

pub(super) struct Line {
    mode: Mode,
    pub peer: Peer,
    pub request: Request,
    pub sent: Vec<u8>,
    direct: bool,
}

impl Line {
    fn asking(unit: u8, request: Request) -> Self {
        Self::in_mode(Mode::Rtu, unit, request)
    }

    pub fn in_mode(mode: Mode, unit: u8, request: Request) -> Self {
        let (peer, mut sent) = (Peer::new(Unit(unit), Peer::USUAL_TIMEOUT), Vec::new());
        mode.encode(&peer, &request, &mut sent);
        Self { mode, peer, request, sent, direct: false }
    }

    fn direct(self) -> Self {
        Self { direct: true, ..self }
    }

    /// The outcome when `received` comes one byte at a time.
    pub fn hears(&self, received: &[u8]) -> Result<Reply, Failure> {
        let Self { mode, peer, request, sent, direct } = self;
        let framer = Framer { mode: *mode, peer, request, sent, line_is_direct: *direct };
        match (0..=received.len()).find_map(|len| framer.find(&received[..len], 0)) {
            Some(frame) => request.check(&mode.message_in(&received[frame])[1..]),
            None => Err(framer.diagnose(received)),
        }
    }

    pub fn words(&self, received: &[u8]) -> Option<Vec<u16>> {
        let Ok(Reply::Done(blocks)) = self.hears(received) else { return None };
        Some(blocks.into_iter().flat_map(|block| block.words).collect())
    }
}

#[test]
fn the_manuals_frames_are_sent_and_understood() {
    let one = |table, address, word| Request::WriteOne { table, address, word };
    let cases: [(Request, &str, &str, &[u16]); 10] = [
        (
            read(Table::Holding, 1, 3),
            "03 03 00 01 00 03 55 E9",
            "03 03 06 01 7C 01 7D 01 7C F9 9B",
            &[380, 381, 380],
        ),
        (
            write_many(Table::Holding, 0x22, &[2000, 10, 2000, 10]),
            "03 10 00 22 00 04 08 07 D0 00 0A 07 D0 00 0A C4 A3",
            "03 10 00 22 00 04 60 22",
            &[],
        ),
        (
            one(Table::Holding, 0x2C, 1805),
            "03 06 00 2C 07 0D 8A 14",
            "03 06 00 2C 07 0D 8A 14",
            &[],
        ),
        (
            read(Table::Input, 26, 3),
            "01 04 00 1A 00 03 91 CC",
            "01 04 06 13 88 13 84 13 74 CB 95",
            &[5000, 4996, 4980],
        ),
        (read(Table::Coil, 0, 4), "01 01 00 00 00 04 3D C9", "01 01 01 05 91 8B", &[1, 0, 1, 0]),
        (
            read(Table::Discrete, 0, 4),
            "01 02 00 00 00 04 79 C9",
            "01 02 01 03 E1 89",
            &[1, 1, 0, 0],
        ),
        (one(Table::Coil, 1, 1), "01 05 00 01 FF 00 DD FA", "01 05 00 01 FF 00 DD FA", &[]),
        (
            write_many(Table::Holding, 2, &[100, 300]),
            "01 10 00 02 00 02 04 00 64 01 2C 33 E4",
            "01 10 00 02 00 02 E0 08",
            &[],
        ),
        (read(Table::Holding, 2, 1), "01 03 00 02 00 01 25 CA", "01 03 02 12 22 34 FD", &[0x1222]),
        (
            scatter(&[(0x201, 1), (0x400, 2)]),
            "01 41 02 02 01 01 04 00 02 1C 82",
            "01 41 01 8E 00 00 0A AB FE 12",
            &[398, 0, 2731],
        ),
    ];
    for (request, sent, reply, words) in cases {
        let line = Line::asking(bytes(sent)[0], request).direct();
        assert_eq!(line.sent, bytes(sent));
        assert_eq!(line.sent.len(), line.request.len() + 3);
        assert_eq!(line.words(&bytes(reply)).as_deref(), Some(words), "{sent}");
    }
    assert_eq!(
        Line::asking(1, read(Table::Holding, 0x100, 2)).sent,
        bytes("01 03 01 00 00 02 C5 F7")
    );
}

#[test]
fn the_manuals_refusal_is_understood() {
    let line = Line::asking(1, read(Table::Holding, 102, 2));
    assert_eq!(line.sent, bytes("01 03 00 66 00 02 24 14"));
    assert_eq!(line.hears(&bytes("01 83 02 C0 F1")), Ok(Reply::Refused(Exception(2))));
}

#[test]
fn several_coils_are_packed_lowest_first() {
    let line = Line::asking(1, write_many(Table::Coil, 0, &[1, 0, 1, 0]));
    assert_eq!(line.sent, sealed(&bytes("01 0F 00 00 00 04 01 05")));
    assert_eq!(line.words(&bytes("01 0F 00 00 00 04 54 08")), Some(vec![]));
}

#[test]
fn an_echo_alone_never_acknowledges_a_write() {
    let line =
        Line::asking(3, Request::WriteOne { table: Table::Holding, address: 0x4E, word: 0xFF00 });
    assert!(matches!(line.hears(&line.sent), Err(Failure::Timeout(_))));
    assert_eq!(line.words(&line.sent.repeat(2)), Some(vec![]));
}

#[test]
fn an_echo_that_has_the_form_of_a_reply_is_not_one() {
    for request in [read(Table::Coil, 801, 23), scatter(&[(0x400, 2)])] {
        let line = Line::asking(1, request).direct();
        assert_eq!(line.sent.len(), line.request.reply_len() + 3);
        assert_eq!(line.words(&line.sent), None);
    }
}

#[test]
fn the_first_bytes_of_an_echo_are_no_reply_even_if_their_checksum_fits() {
    let lines = (1..=255).flat_map(|unit| {
        (0x200..0x210).map(move |at| Line::asking(unit, read(Table::Holding, at, 1)))
    });
    let treacherous: Vec<_> = lines.filter(|line| is_sound(&line.sent[..7], false)).collect();
    assert!(!treacherous.is_empty());
    for line in treacherous {
        let reply = sealed(&[line.peer.unit.0, 3, 2, 0x12, 0x34]);
        assert_eq!(line.words(&[&line.sent[..], &reply].concat()), Some(vec![0x1234]));
    }
}

#[test]
fn a_short_scattered_reply_and_stray_zeros_are_no_reply() {
    let line = Line::asking(1, scatter(&[(0, 3)]));
    assert_eq!(line.words(&[sealed(&[1, 0x41, 0, 1, 0, 2]), vec![0, 0]].concat()), None);
}

#[test]
fn a_bad_reply_is_named_for_what_it_is() {
    let line = Line::asking(1, read(Table::Holding, 2, 1));
    let cases = [
        (bytes("01 03 02 12 22 FD 34"), Failure::SwappedChecksum),
        (bytes("01 03 02 12 23 34 FD"), Failure::Checksum),
        (bytes("01 03 02 12"), Failure::CutShort),
        (sealed(&[2, 3, 2, 0, 0]), Failure::OtherUnit(Unit(2))),
        (sealed(&[1, 3, 4, 0, 0, 0, 0]), Failure::TOO_LONG),
        (sealed(&[1, 3, 2, 0, 0, 0x5F]), Failure::TOO_LONG),
        ([vec![0], sealed(&[1, 3, 2, 0, 0, 0x5F]), vec![0xFF]].concat(), Failure::TOO_LONG),
        (sealed(&[1, 0x83, 2, 0x5F]), Failure::TOO_LONG),
        (sealed(&[1, 3, 1, 7]), Failure::TOO_SHORT),
        (sealed(&[1, 4, 2, 0, 0]), Failure::Mismatch("another function")),
    ];
    for (received, failure) in cases {
        assert_eq!(line.hears(&received), Err(failure));
    }
}

fn exchange(unit: u8, start: u16, words: &[u16], scattered: bool) -> (Line, Vec<u8>) {
    let count = words.len() as u16;
    let (request, head) = match scattered {
        true => (scatter(&[(start, count)]), vec![unit, 0x41]),
        false => (read(Table::Holding, start, count), vec![unit, 3, 2 * count as u8]),
    };
    let body: Vec<_> =
        head.into_iter().chain(words.iter().flat_map(|word| word.to_be_bytes())).collect();
    (Line::asking(unit, request), sealed(&body))
}

proptest! {
    #![proptest_config(crate::testing::seeded(300))]

    #[test]
    fn a_reply_is_found_behind_echo_and_stray_bytes(
        unit: u8, start in 0..60000u16, words in vec(any::<u16>(), 1..=40), scattered: bool,
        echo: bool, strays in vec(vec(any::<u8>(), 0..12), 3),
    ) {
        let (line, reply) = exchange(unit, start, &words, scattered);
        let echo = if echo { &line.sent[..] } else { &[] };
        let received = [&strays[0][..], echo, &strays[1], &reply, &strays[2]].concat();
        prop_assert_eq!(line.words(&received), Some(words));
    }

    #[test]
    fn a_reply_with_a_flipped_bit_or_cut_short_gives_nothing(
        unit: u8, words in vec(any::<u16>(), 1..=40), scattered: bool, place: prop::sample::Index,
    ) {
        let (line, mut reply) = exchange(unit, 7, &words, scattered);
        prop_assert_eq!(line.words(&reply[..place.index(reply.len())]), None);
        let bit = place.index(8 * reply.len());
        reply[bit / 8] ^= 1 << (bit % 8);
        prop_assert_eq!(line.words(&reply), None);
    }
}
