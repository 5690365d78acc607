use super::*;
use crate::model::{Span, Table};

const UNIT: Unit = Unit(1);
const ONE_REGISTER: &[u8] = &[3, 2, 0, 0];
const REFUSAL: &[u8] = &[0x83, 2];

fn read(start: u16, count: u16) -> Request {
    Request::Read(Span::new(Table::Holding, start, count))
}

fn peer() -> Peer {
    Peer::new(UNIT, Peer::USUAL_TIMEOUT)
}

/// The last of the requests is the current one.
fn owing(requests: &[Request]) -> (LateReplyGuard, Instant) {
    let (mut guard, now) = (LateReplyGuard::default(), Instant::now());
    requests.iter().for_each(|request| guard.note_sent(&peer(), request, now, now));
    (guard, now)
}

#[test]
fn only_another_question_with_the_same_shape_must_wait() {
    let (guard, now) = owing(&[read(0, 2)]);
    let lapses = now + Duration::from_millis(5500);
    assert_eq!(guard.confusable_until(UNIT, &read(9, 2), now), Some(lapses));
    assert_eq!(guard.confusable_until(UNIT, &read(0, 2), now), None);
    assert_eq!(guard.confusable_until(UNIT, &read(9, 3), now), None);
    assert_eq!(guard.confusable_until(Unit(2), &read(9, 2), now), None);
    assert_eq!(guard.confusable_until(UNIT, &read(9, 2), lapses), None);
}

#[test]
fn an_answer_to_a_repeat_settles_one_but_one_of_another_length_settles_all() {
    let (mut guard, now) = owing(&[read(0, 1), read(0, 1)]);
    assert_eq!(guard.note_reply(UNIT, ONE_REGISTER, now), Origin::Current);
    assert!(guard.doubtful_until(UNIT, &read(0, 1), now).is_some());
    guard.note_sent(&peer(), &read(0, 2), now, now);
    assert_eq!(guard.note_reply(UNIT, &[3, 4, 0, 0, 0, 0], now), Origin::Current);
    assert_eq!(guard.owes_until(UNIT, now), None);
}

#[test]
fn a_refusal_of_another_function_settles_what_came_before_it() {
    let fence = Request::Read(Span::new(Table::Input, 0, 1));
    let (mut guard, now) = owing(&[read(0, 1), fence.clone(), fence]);
    assert_eq!(guard.note_reply(UNIT, &[0x84, 1], now), Origin::Current);
    assert_eq!(guard.doubtful_until(UNIT, &read(9, 1), now), None);
    assert!(guard.owes_until(UNIT, now).is_some());
}

#[test]
fn late_replies_are_counted_off_and_one_more_is_unasked() {
    let (mut guard, now) = owing(&[read(0, 1), read(0, 1)]);
    guard.end_exchange();
    let origins = [(); 3].map(|()| guard.note_reply(UNIT, ONE_REGISTER, now));
    assert_eq!(origins, [Origin::Earlier, Origin::Earlier, Origin::Unasked]);
}

#[test]
fn a_refusal_may_answer_any_request_of_its_function() {
    let (mut guard, now) = owing(&[read(0, 1), read(9, 2)]);
    assert_eq!(guard.note_reply(UNIT, REFUSAL, now), Origin::Ambiguous);
    assert_eq!(guard.note_reply(UNIT, REFUSAL, now), Origin::Current);
}

#[test]
fn a_gateways_exception_settles_nothing() {
    let (mut guard, now) = owing(&[read(0, 1)]);
    guard.note_reply(UNIT, &[0x83, 0x0B], now);
    assert!(guard.confusable_until(UNIT, &read(9, 1), now).is_some());
}

#[test]
fn a_spoilt_reply_settles_the_oldest_request_of_its_length() {
    let (mut guard, now) = owing(&[read(0, 1), read(0, 1)]);
    guard.note_spoilt_reply(UNIT, ONE_REGISTER.len());
    assert!(guard.owes_until(UNIT, now).is_some());
    guard.note_spoilt_reply(UNIT, ONE_REGISTER.len());
    assert_eq!(guard.owes_until(UNIT, now), None);
}

#[test]
fn the_first_replies_on_a_line_may_be_an_earlier_processs() {
    let (mut guard, now) = owing(&[]);
    guard.inherit(&peer(), now);
    for _ in 0..INHERITED_REPLIES {
        guard.note_sent(&peer(), &read(0, 1), now, now);
        assert_eq!(guard.note_reply(UNIT, ONE_REGISTER, now), Origin::Ambiguous);
    }
    assert_eq!(guard.doubtful_until(UNIT, &read(0, 2), now), None);
    assert_eq!(guard.doubtful_until(UNIT, &read(9, 1), now), Some(now + peer().timeout));
}

#[test]
fn an_old_acknowledgement_never_passes_for_the_same_write_again() {
    let write = Request::WriteOne { table: Table::Holding, address: 7, word: 1 };
    let (guard, now) = owing(std::slice::from_ref(&write));
    assert!(guard.confusable_until(UNIT, &write, now).is_some());
}

#[test]
fn coil_reads_that_fill_the_same_bytes_are_confusable() {
    let coils = |start, count| Request::Read(Span::new(Table::Coil, start, count));
    let (guard, now) = owing(&[coils(0, 1)]);
    assert!(guard.confusable_until(UNIT, &coils(50, 8), now).is_some());
    assert!(guard.confusable_until(UNIT, &coils(50, 9), now).is_none());
}

#[test]
fn a_reply_that_is_read_after_a_stall_is_no_second_masters() {
    let (mut guard, now) = owing(&[read(0, 1)]);
    guard.end_exchange();
    let later = now + Duration::from_secs(14);
    let origins = [(); 2].map(|()| guard.note_reply(UNIT, ONE_REGISTER, later));
    assert_eq!(origins, [Origin::Earlier, Origin::Unasked]);
}

#[test]
fn two_probes_with_different_answers_leave_their_replies_owed_for_the_whole_window() {
    let (mut guard, now) = owing(&[]);
    guard.inherit(&peer(), now);
    for reply in [ONE_REGISTER, &[3, 2, 0x81, 0x84]] {
        guard.note_sent(&peer(), &read(0, 1), now, now);
        guard.note_reply(UNIT, reply, now);
    }
    let lapses = now + peer().timeout + peer().late_reply_window;
    assert_eq!(guard.doubtful_until(UNIT, &read(9, 1), now), Some(lapses));
}

/// Two probes, each answered so long after it was sent. Returns the guard and the time.
fn probed(answers: [(u64, &[u8]); 2]) -> (LateReplyGuard, Instant) {
    let (mut guard, mut now) = owing(&[]);
    guard.inherit(&peer(), now);
    for (millis, reply) in answers {
        guard.note_sent(&peer(), &read(0, 1), now, now);
        now += Duration::from_millis(millis);
        guard.note_reply(UNIT, reply, now);
    }
    guard.end_exchange();
    (guard, now)
}

#[test]
fn a_unit_that_shows_a_backlog_is_asked_nothing_until_it_has_been_quiet() {
    let (other_value, other_length): (&[u8], &[u8]) = (&[3, 2, 0xC9, 0xFD], &[3, 4, 0, 0, 0, 0]);
    for answers in [
        [(414, ONE_REGISTER), (1, ONE_REGISTER)],
        [(10, ONE_REGISTER), (10, other_value)],
        [(10, other_length), (10, other_length)],
    ] {
        let (mut guard, now) = probed(answers);
        assert_eq!(guard.held_until(UNIT, &read(9, 2), now), Some(now + peer().timeout));
        assert_eq!(guard.held_until(Unit(2), &read(9, 2), now), None);
        let later = now + Duration::from_millis(400);
        assert_eq!(guard.note_reply(UNIT, other_length, later), Origin::Earlier);
        assert_eq!(guard.held_until(UNIT, &read(9, 2), later), Some(later + peer().timeout));
    }
}

#[test]
fn a_prompt_unit_is_not_held_however_slow_it_is() {
    for (first, second) in [(3, 1), (15, 1), (300, 290)] {
        let (guard, now) = probed([(first, ONE_REGISTER), (second, ONE_REGISTER)]);
        assert_eq!(guard.confusable_until(UNIT, &read(9, 2), now), None);
    }
}

#[test]
fn where_replies_name_no_unit_a_look_alike_waits_for_another_units_reply() {
    let (mut guard, now) = owing(&[read(0, 1)]);
    let neighbour = Peer::new(Unit(2), Peer::USUAL_TIMEOUT);
    guard.units_are_unnamed = true;
    assert!(guard.held_until(neighbour.unit, &read(0, 1), now).is_some());
    assert_eq!(guard.held_until(neighbour.unit, &read(0, 2), now), None);

    // Its neighbour's answers do not show that the first unit has caught up.
    guard.note_sent(&neighbour, &read(0, 2), now, now);
    assert_eq!(guard.note_unnamed_reply(REFUSAL, now), Origin::Ambiguous);
    assert_eq!(guard.note_unnamed_reply(&[3, 4, 0, 0, 0, 0], now), Origin::Current);
    assert!(guard.held_until(neighbour.unit, &read(0, 1), now).is_some());
    assert_eq!(guard.note_unnamed_reply(ONE_REGISTER, now), Origin::Earlier);
    assert_eq!(guard.held_until(neighbour.unit, &read(0, 1), now), None);
}

#[test]
fn equal_answers_at_the_start_do_not_excuse_requests_that_are_overdue() {
    let (mut guard, now) = (LateReplyGuard::default(), Instant::now());
    guard.inherit(&peer(), now);
    guard.note_sent(&peer(), &read(0, 1), now, now);
    guard.note_reply(UNIT, ONE_REGISTER, now);
    for request in [read(0, 1), read(9, 1), read(9, 1)] {
        guard.note_sent(&peer(), &request, now, now);
    }
    guard.note_reply(UNIT, ONE_REGISTER, now);
    guard.end_exchange();
    assert!(guard.confusable_until(UNIT, &read(0, 1), now + 2 * peer().timeout).is_some());
}
