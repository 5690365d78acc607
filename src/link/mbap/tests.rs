use proptest::prelude::*;

use super::*;
use crate::link::framer::checksum;
use crate::model::{Block, Exception, Span, Table};

const NONE: Quirks = Quirks { transaction_id: false, unit_id: false, length: false };
const ALL: Quirks = Quirks { transaction_id: true, unit_id: true, length: true };
const NO_ID: Quirks = Quirks { transaction_id: true, ..NONE };
const TWO: Span = Span::new(Table::Holding, 0, 2);
/// `II` and `ii` are the high and low bytes of the request's id.
const RIGHT: &str = "II ii 00 00 00 07 03 03 04 00 00 05 DC";

struct Connection {
    receiver: Receiver,
    state: LineState,
    peer: Peer,
}

impl Connection {
    fn new(quirks: Quirks) -> Self {
        let mut state = LineState::default();
        state.guard.units_are_unnamed = quirks.unit_id;
        let peer = Peer::new(Unit(3), Peer::USUAL_TIMEOUT);
        Self { receiver: Receiver::new(quirks, false, 0x1234), state, peer }
    }

    /// `reply` gives the segments for the request's id. Those after the answer come before the next.
    fn ask(
        &mut self,
        request: &Request,
        reply: impl FnOnce(u16) -> Vec<Vec<u8>>,
    ) -> Result<Reply, Failure> {
        let Self { receiver, state, peer } = self;
        let (now, mut received) = (Instant::now(), Vec::new());
        receiver.note_strays(state, now);
        let id = receiver.begin_exchange(peer.unit, &state.guard);
        state.guard.note_sent(peer, request, now, now);
        let (transaction, mut result) = (Transaction { peer, request, is_probe: false }, None);
        for segment in reply(id) {
            receiver.pending.extend(segment);
            result = result.or_else(|| receiver.receive(state, &mut received, &transaction, now));
        }
        state.guard.end_exchange();
        result.unwrap_or_else(|| Err(receiver.give_up(&state.guard, &mut received, &transaction)))
    }

    /// A `|` begins a new segment.
    fn ask_with(&mut self, request: &Request, reply: &str) -> Result<Reply, Failure> {
        self.ask(request, |id| {
            let byte = |text| match text {
                "II" => id.to_be_bytes()[0],
                "ii" => id.to_be_bytes()[1],
                _ => u8::from_str_radix(text, 16).unwrap(),
            };
            reply.split('|').map(|part| part.split_whitespace().map(byte).collect()).collect()
        })
    }

    fn read(&mut self, reply: &str) -> Result<Reply, Failure> {
        self.ask_with(&Request::Read(TWO), reply)
    }
}

fn right() -> Result<Reply, Failure> {
    Ok(Reply::Done(vec![Block { span: TWO, words: vec![0, 1500] }]))
}

#[test]
fn an_unmistakable_reply_needs_no_setting() {
    for reply in [
        RIGHT,
        "ii II 00 00 00 07 03 03 04 00 00 05 DC",
        "II ii 00 00 00 07 00 03 04 00 00 05 DC",
        "II ii 00 00 00 07 FF 03 04 00 00 05 DC",
        "II ii 00 00 00 06 03 03 04 00 00 05 DC",
        "II ii 00 00 00 06 03 03 04 00 00 05 | DC",
        "II ii 00 00 00 00 03 03 04 00 00 05 DC",
        "II ii 00 00 07 00 03 03 04 00 00 05 DC",
        "II ii 00 00 00 0D 03 03 04 00 00 05 DC",
        "II ii 12 34 00 07 03 03 04 00 00 05 DC",
        "II ii 00 00 00 08 03 03 04 00 00 05 DC 5F",
        "II ii 00 00 00 08 03 03 04 00 00 05 DC | 5F",
        "II ii 00 00 00 07 03 03 04 00 00 05 DC 00 00 00",
        "00 | II ii 00 00 00 07 03 03 04 00 00 05 DC",
    ] {
        let mut connection = Connection::new(NONE);
        for _ in 0..300 {
            assert_eq!(connection.read(reply), right(), "{reply}");
        }
        assert!(connection.receiver.is_in_step);
    }
}

#[test]
fn any_other_is_refused_with_the_quirks_that_it_needs() {
    for (reply, names) in [
        ("00 00 00 00 00 07 03 03 04 00 00 05 DC", &["transaction_id"][..]),
        ("II ii 00 00 00 07 01 03 04 00 00 05 DC", &["unit_id"]),
        ("II ii 00 00 00 06 03 03 04 00 00 05 DC 5F", &["length"]),
        ("II ii 00 00 00 06 01 03 04 00 00 05 DC 5F", &["unit_id", "length"]),
        ("00 00 00 00 00 07 FF 03 04 00 00 05 DC", &["transaction_id", "unit_id"]),
        ("00 01 00 00 00 08 03 03 04 00 00 05 DC 5F", &["transaction_id", "length"]),
        ("00 00 00 00 00 06 01 03 04 00 00 05 DC", &["transaction_id", "unit_id", "length"]),
    ] {
        let Err(Failure::Header(quirks)) = Connection::new(NONE).read(reply) else {
            panic!("{reply}")
        };
        assert_eq!(quirks.names(), names, "{reply}");
        let mut connection = Connection::new(quirks);
        assert_eq!([(); 3].map(|()| connection.read(reply)), [(); 3].map(|()| right()), "{reply}");
    }
}

#[test]
fn refusals_and_acknowledgements_may_miscount_where_reads_do_not() {
    let mut connection = Connection::new(NONE);
    assert_eq!(connection.read(RIGHT), right());
    let refused = Ok(Reply::Refused(Exception(2)));
    assert_eq!(connection.read("II ii 00 00 00 06 03 83 02"), refused);
    assert_eq!(connection.read("II ii 00 00 00 02 FF 83 02 5F"), refused);
    let write = Request::WriteMany(Block { span: TWO, words: vec![1, 2] });
    let acknowledgement = "II ii 00 00 00 0B 03 10 00 00 00 02";
    assert_eq!(connection.ask_with(&write, acknowledgement), Ok(Reply::Done(Vec::new())));
    assert!(!connection.state.guard.units_are_unnamed);
}

#[test]
fn a_device_that_has_got_a_field_right_is_held_to_that() {
    for reply in [
        "ii II 00 00 00 07 03 03 04 00 00 05 DD",
        "00 00 00 00 00 07 03 03 04 00 00 05 DD",
        "II ii 00 03 00 07 03 03 04 00 00 05 DD",
        "II ii 00 00 00 07 00 03 04 00 00 05 DD",
        "II ii 00 00 00 07 01 03 04 00 00 05 DD",
        "II ii 00 00 00 06 03 03 04 00 00 05 | 5F",
    ] {
        let mut connection = Connection::new(NONE);
        assert_eq!(connection.read(RIGHT), right());
        let failure = connection.read(reply).unwrap_err().to_string();
        assert!(!failure.contains("_id"), "{reply}: {failure}");
        assert_eq!(connection.read(RIGHT), right(), "after {reply}");
    }
}

#[test]
fn a_device_that_is_always_late_is_not_said_to_lack_ids() {
    let (mut connection, mut late) = (Connection::new(NONE), Vec::new());
    for _ in 0..5 {
        let reply = |id: u16| [&id.to_be_bytes()[..], &[0, 0, 0, 7, 3, 3, 4, 0, 0, 0, 1]].concat();
        let result =
            connection.ask(&Request::Read(TWO), |id| vec![std::mem::replace(&mut late, reply(id))]);
        assert!(matches!(result, Err(Failure::Timeout(_) | Failure::Mismatch(_))), "{result:?}");
    }
}

#[test]
fn stray_bytes_are_no_reply_and_cost_no_connection() {
    for quirks in [NONE, NO_ID, ALL] {
        let mut connection = Connection::new(quirks);
        assert_eq!(connection.read(RIGHT), right());
        for strays in ["51", "77 77 77 2E 75 73 72 2E 63 6E", "00 00 00 00 00 00 00 00 00 00"] {
            assert_eq!(connection.read(strays), Err(Failure::Timeout(Peer::USUAL_TIMEOUT)));
            assert_eq!(connection.read(&format!("{strays} {RIGHT} {strays}")), right());
        }
        assert!(connection.receiver.is_in_step);
    }
}

#[test]
fn a_stray_byte_does_not_shift_a_reply_whose_unit_function_and_count_are_alike() {
    let span = Span::new(Table::Input, 0, 2);
    let right = Ok(Reply::Done(vec![Block { span, words: vec![0x0404, 0x0405] }]));
    for length in ["00 06", "00 00", "07 00", "00 04"] {
        let mut connection = Connection::new(ALL);
        for strays in ["", "", "00", "00 00", "04"] {
            let reply = format!("{strays} 00 00 00 00 {length} 04 04 04 04 04 04 05");
            assert_eq!(connection.ask_with(&Request::Read(span), &reply), right, "{reply}");
        }
    }
}

#[test]
fn a_reply_that_is_cut_short_is_not_made_whole_by_the_next() {
    let mut connection = Connection::new(NO_ID);
    assert_eq!(connection.read(RIGHT), right());
    assert!(connection.read(&format!("00 00 00 00 00 07 03 03 04 00 {RIGHT}")).is_err());
    assert!(!connection.receiver.is_in_step);
}

#[test]
fn a_reply_that_began_before_its_request_is_not_the_answer() {
    let mut connection = Connection::new(NO_ID);
    assert_eq!(connection.read(&format!("{RIGHT} | 00 00 00 00 00 07 03 03 04 00")), right());
    assert_eq!(connection.read(&format!("00 05 DD | {RIGHT}")), right());
}

#[test]
fn a_checksum_that_is_passed_on_is_checked() {
    let crc = checksum(&[3, 3, 4, 0, 0, 5, 0xDC], false);
    let reply = format!("II ii 00 00 00 09 03 03 04 00 00 05 DC {:02X} {:02X}", crc[0], crc[1]);
    let mut connection = Connection::new(NONE);
    assert_eq!(connection.read(&reply), right());
    assert_eq!(connection.read(&reply.replace("05 DC", "05 DD")), Err(Failure::Checksum));
}

#[test]
fn a_scattered_reply_has_only_its_header_to_give_its_length() {
    let request = Request::Scatter { function: 0x41, spans: [TWO].into() };
    let reply = "II ii 00 00 00 08 03 41 00 00 05 DC 00 07";
    let quirks = Quirks { length: true, ..NONE };
    let wrong_length = Err(Failure::Mismatch("the wrong length"));
    assert_eq!(Connection::new(NONE).ask_with(&request, reply), wrong_length);
    assert_eq!(Connection::new(quirks).ask_with(&request, reply), right());
}

#[test]
fn two_datagrams_are_never_one_reply() {
    let mut connection = Connection::new(NONE);
    connection.receiver = Receiver::new(NONE, true, 0);
    let cut = "II ii 00 00 00 07 03 03 04 00 00";
    assert_eq!(connection.read(&format!("{cut} | 05 DD")), Err(Failure::CutShort));
    assert_eq!(connection.read(&format!("{cut} | {RIGHT} 5F")), right());
    assert!(connection.receiver.is_in_step);
}

#[test]
fn a_copied_datagram_is_no_second_master() {
    let mut connection = Connection::new(NO_ID);
    connection.receiver = Receiver::new(NO_ID, true, 0);
    assert_eq!(connection.read(&format!("{RIGHT} | {RIGHT}")), right());
    assert_eq!(connection.read(RIGHT), right());
    assert_eq!(connection.state.second_master.unreported, None);
}

#[test]
fn values_and_strays_of_a_device_with_another_fault_are_no_first_answer() {
    let mut connection = Connection::new(Quirks { length: true, ..NO_ID });
    let request = Request::Read(Span::new(Table::Input, 0, 1));
    let of_unit_4 = "00 A7 7C 00 00 00 08 04 04 02 03 04 02 01 00";
    assert!(connection.ask_with(&request, of_unit_4).is_err());
}

proptest! {
    #![proptest_config(crate::testing::seeded(2000))]

    /// Small numbers everywhere, so that headers, values and stray bytes often look alike.
    #[test]
    fn no_mix_of_wrong_fields_and_pieces_gives_a_wrong_value(seed: u64, given_up in 0..8usize) {
        let mut dice = fastrand::Rng::with_seed(seed);
        let quirks = NONE.and_wider().nth(given_up).unwrap();
        let mut connection = Connection::new(quirks);
        let (id_kind, length_kind, strays) = (dice.u8(..4), dice.u8(..6), dice.usize(..4));
        let (unit, protocol) = (dice.choice([3, 3, 3, 0, 1, 4]).unwrap(), dice.choice([0, 0, 1]).unwrap());
        let span = Span::new(dice.choice([Table::Holding, Table::Input]).unwrap(), 0, dice.u16(1..4));
        let mut left_over = Vec::new();
        for _ in 0..20 {
            let data: Vec<_> = (0..2 * span.count).map(|_| dice.u8(..5)).collect();
            let len = 3 + data.len() as u16;
            let length = [len, len, 6, 0, len.swap_bytes(), len + strays as u16][usize::from(length_kind)];
            let result = connection.ask(&Request::Read(span), |id| {
                let id = [id, id.swap_bytes(), 0, id.wrapping_add(1)][usize::from(id_kind)];
                let mut bytes = std::mem::take(&mut left_over);
                bytes.extend([id, protocol, length].into_iter().flat_map(u16::to_be_bytes));
                bytes.extend([unit, span.table.read_function(), data.len() as u8]);
                bytes.extend(&data);
                bytes.extend((0..strays).map(|_| dice.u8(..5)));
                left_over = bytes.split_off(bytes.len() - dice.usize(..=strays));
                bytes.chunks(dice.usize(1..30)).map(Vec::from).collect()
            });
            if let Ok(reply) = result {
                let words = data.chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect();
                prop_assert_eq!(reply, Reply::Done(vec![Block { span, words }]));
            }
            if !connection.receiver.is_in_step {
                (connection.receiver, left_over) = (Receiver::new(quirks, false, dice.u16(..)), Vec::new());
            }
        }
    }
}
