use super::*;
use crate::model::{Span, Table};
use crate::protocol::{Peer, Reply};

const REPLY: &[u8] = b":0103021222C6\r\n";

/// Reads one register, and hears each piece so many milliseconds after the one before.
fn exchange<'a>(
    state: &mut LineState,
    are_datagrams: bool,
    pieces: impl IntoIterator<Item = (u64, &'a [u8])>,
) -> Result<u16, Failure> {
    let peer = Peer::new(Unit(1), Peer::USUAL_TIMEOUT);
    let (request, mut sent) = (Request::Read(Span::new(Table::Holding, 2, 1)), Vec::new());
    state.mode.encode(&peer, &request, &mut sent);
    let (mut now, mut received) = (Instant::now(), Vec::new());
    let transaction = Transaction { peer: &peer, request: &request, is_probe: false };
    let mut receiver = Receiver::new(state, Line::default(), &transaction, &sent, now);
    let mut deadline = Some(receiver.first_byte_due());
    for (pause, piece) in pieces {
        now += Duration::from_millis(pause);
        if deadline.is_none_or(|deadline| deadline < now) {
            break;
        }
        received.extend(piece);
        deadline = receiver.receive(&received, now);
        if are_datagrams {
            receiver.end_datagram(&received, now);
        }
    }
    match receiver.finish(&received, now).result? {
        Reply::Done(blocks) => Ok(blocks[0].words[0]),
        Reply::Refused(exception) => panic!("{exception}"),
    }
}

fn ascii() -> LineState {
    LineState { mode: Mode::Ascii, ..LineState::default() }
}

#[test]
fn ascii_characters_may_be_a_second_apart_but_the_first_must_be_in_time() {
    let slowly = |first, pause| {
        let pauses = [first].into_iter().chain(std::iter::repeat(pause));
        exchange(&mut ascii(), false, pauses.zip(REPLY.chunks(1)))
    };
    assert_eq!(slowly(400, 1000), Ok(0x1222));
    assert!(slowly(400, 1200).is_err());
    assert_eq!(slowly(600, 1), Err(Failure::Timeout(Peer::USUAL_TIMEOUT)));
}

#[test]
fn noise_with_a_colon_does_not_lengthen_the_timeout() {
    assert!(exchange(&mut ascii(), false, [(10, &b"at 12:xx"[..]), (700, REPLY)]).is_err());
}

#[test]
fn a_late_ascii_reply_holds_the_line_until_it_ends_and_settles_what_was_owed() {
    let (mut state, now) = (ascii(), Instant::now());
    assert!(exchange(&mut state, false, []).is_err());
    state.note_strays(&REPLY[..6], now);
    assert_eq!(state.open_frame_pause(), Duration::from_secs(1));
    assert!(state.guard.owes_until(Unit(1), now).is_some());
    state.note_strays(&REPLY[6..], now);
    assert_eq!(state.open_frame_pause(), Duration::ZERO);
    assert_eq!(state.guard.owes_until(Unit(1), now), None);
    assert_eq!(state.second_master.unreported, None);
    state.note_strays(REPLY, now);
    assert_eq!(state.second_master.unreported, Some(Unit(1)));
}

#[test]
fn a_frame_never_spans_two_datagrams() {
    for (mode, reply) in [(Mode::Ascii, REPLY), (Mode::Rtu, &[1, 3, 2, 0x12, 0x22, 0x34, 0xFD])] {
        let state = || LineState { mode, ..LineState::default() };
        for at in 1..reply.len() {
            let (head, tail) = reply.split_at(at);
            assert_eq!(exchange(&mut state(), false, [(1, head), (1, tail)]), Ok(0x1222));
            assert_eq!(exchange(&mut state(), true, [(1, head), (1, tail)]), Err(Failure::SPLIT));
            assert_eq!(exchange(&mut state(), true, [(1, head), (1, reply)]), Ok(0x1222));
        }
    }
}
