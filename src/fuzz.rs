//! The bodies of the fuzz targets in `tests/fuzz`. Built only for fuzzing and for tests.
#![allow(missing_docs)]

use std::path::Path;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::Config;
use crate::document;
use crate::link::framer::{self, Framer, checksum};
use crate::model::{Block, Span, Table, Unit};
use crate::plan::Cost;
use crate::poll::{Action, Mode, PollGroup, PollList, Scheduler, Setup};
use crate::profile::Profile;
use crate::protocol::{Exchange, LateReplyGuard, Peer, Reply, Request, hex};

/// Whatever is accepted as a reply must stand in the received bytes, with a right checksum.
pub fn framer(bytes: &[u8]) {
    let Some((&[unit, kind, start, count, seal], received)) = bytes.split_first_chunk() else {
        return;
    };
    let span = |table| Span::new(table, u16::from(start) << 4, u16::from(count % 12) + 1);
    let request = match kind % 8 {
        table @ 0..4 => Request::Read(span(Table::ALL[usize::from(table)])),
        4 => Request::Scatter { function: 0x41, spans: [span(Table::Holding)].into() },
        5 => Request::WriteOne { table: Table::Coil, address: start.into(), word: 1 },
        6 => Request::WriteOne { table: Table::Holding, address: start.into(), word: count.into() },
        _ => Request::WriteMany(Block { span: Span::new(Table::Holding, 0, 2), words: vec![1, 2] }),
    };
    let (peer, mut sent, mut received) =
        (Peer::new(Unit(unit), Peer::USUAL_TIMEOUT), Vec::new(), received.to_vec());
    let mode = if kind & 16 == 0 { framer::Mode::Rtu } else { framer::Mode::Ascii };
    mode.encode(&peer, &request, &mut sent);
    // A fuzzer seldom guesses a checksum, so it may ask for one.
    let mut sealed = received.split_off(received.len().min(seal.into()));
    mode.seal(&mut sealed, false);
    received.extend(sealed);
    let framer =
        Framer { mode, peer: &peer, request: &request, sent: &sent, line_is_direct: kind & 8 != 0 };
    let _ = (
        framer.diagnose(&received),
        framer.is_arriving(&received, 4),
        framer.has_spoilt_reply(&received),
        framer.spoilt_reply_len(&received, &LateReplyGuard::default()),
        mode.find_any(&received, &LateReplyGuard::default()),
    );
    let Some(found) = framer.find(&received, 0) else { return };
    let (frame, body) = (&received[found.clone()], mode.message_in(&received[found]));
    match mode {
        framer::Mode::Rtu => assert_eq!(frame, [&body[..], &checksum(&body, false)].concat()),
        framer::Mode::Ascii => {
            let lrc = body.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte)).wrapping_neg();
            let digits = hex(&body).replace(' ', "");
            assert_eq!(frame.to_ascii_uppercase(), format!(":{digits}{lrc:02X}\r\n").as_bytes());
        }
    }
    assert!(body[0] == unit && body[1] & 0x7F == request.function());
    if let Ok(Reply::Done(blocks)) = request.check(&body[1..]) {
        assert!(blocks.iter().map(|block| block.span).eq(request.spans().iter().copied()));
        assert!(blocks.iter().all(|block| block.words.len() == usize::from(block.span.count)));
    }
}

/// A profile that loads must also poll, decode and encode, and never ask for a forbidden address.
pub fn profile(bytes: &[u8]) {
    let profile = match document::parse("fuzz.toml", bytes).and_then(|root| Profile::read(&root)) {
        Ok(profile) if profile.points.len() <= 2000 => profile,
        Ok(_) => return,
        Err(mistake) => return drop((mistake.to_string(), mistake.one_line())),
    };
    let mut dice = fastrand::Rng::with_seed(bytes.iter().map(|&byte| u64::from(byte)).sum());
    let mut block = |span: Span| {
        let most =
            if span.table.holds_bits() { 1 } else { dice.choice([3, u16::MAX]).unwrap_or(0) };
        Block { span, words: span.addresses().map(|_| dice.u16(..=most)).collect() }
    };
    for id in profile.ids().filter(|&id| profile.point(id).formula().is_none()).take(50) {
        let blocks: Vec<_> = profile.point(id).span.map(&mut block).into_iter().collect();
        if let Ok(value) = profile.evaluate(id, &blocks[..]) {
            let _ = (
                profile.point(id).row.codec.parse(&value.to_string(), ""),
                profile.patch(id, &value, &blocks[..]),
            );
        }
    }
    let (setup, mut now) = (setup(profile), Instant::now());
    let mut scheduler = Scheduler::new(vec![setup.clone()], Mode::Continuous, now);
    (0..setup.profile.events.len()).for_each(|log| scheduler.resume_watch(0, log, None));
    for turn_number in 0..40 {
        match scheduler.next(&LateReplyGuard::default(), now) {
            Action::Send(turn) => {
                assert!(
                    !turn.request.is_write()
                        && !turn
                            .request
                            .spans()
                            .iter()
                            .any(|&span| setup.profile.forbidden.touches(span))
                );
                assert!(turn.request.reply_len() <= 253 && turn.request.len() <= 253);
                let reply = match (turn_number + bytes.len()) % 7 {
                    0 => Reply::Refused(crate::model::Exception(2)),
                    _ => {
                        Reply::Done(turn.request.spans().iter().map(|&span| block(span)).collect())
                    }
                };
                now += Duration::from_millis(100);
                scheduler.done(turn, Exchange { result: Ok(reply), response_time: None }, now);
            }
            Action::WaitUntil(due) => now = due,
            Action::Nothing => return,
        }
    }
}

fn setup(profile: Profile) -> Setup {
    let (interval, points) = (
        Duration::from_secs(1),
        profile
            .ids()
            .filter(|&id| profile.point(id).is_readable())
            .collect::<std::sync::Arc<[_]>>(),
    );
    let poll_list = PollList {
        poll_groups: vec![PollGroup { interval, live: true, points: points.clone() }],
        intervals: vec![Some(interval); profile.groups.len()],
        try_gaps: profile.limits.try_gaps,
        polled: points.clone(),
        chosen: points,
    };
    Setup {
        device: crate::model::Device::named("fuzz").into(),
        peer: Peer::new(Unit(1), Peer::USUAL_TIMEOUT),
        cost: Cost::tcp(profile.limits.response_time),
        profile: profile.into(),
        poll_list: poll_list.into(),
    }
}

pub fn config(bytes: &[u8]) {
    // A config can name files, and the fuzzer is to read none.
    if bytes.windows(2).any(|pair| matches!(pair, b"\"/" | b"'/" | b".." | b"\"\\" | b"'\\")) {
        return;
    }
    match document::parse("fuzz.toml", bytes)
        .and_then(|root| Config::read(&root, Path::new("/nonexistent/fuzz.toml"), true))
    {
        Ok(config) => {
            for setup in config
                .devices()
                .filter(|device| device.profile.points.len() < 2000)
                .map(|device| device.setup(""))
            {
                setup
                    .poll_list
                    .poll_groups
                    .iter()
                    .for_each(|poll_group| drop(crate::poll::preview(&setup, poll_group, true)));
            }
        }
        Err(mistake) => drop((mistake.to_string(), mistake.one_line())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PROFILE: &[u8] = include_bytes!("../tests/fuzz/seeds/profile.toml");
    const CONFIG: &[u8] = include_bytes!("../tests/fuzz/seeds/config.toml");

    #[test]
    fn the_seeds_are_sound_and_pass_their_targets() {
        Profile::read(&document::parse("", PROFILE).unwrap()).unwrap();
        Config::read(&document::parse("", CONFIG).unwrap(), Path::new("/nonexistent/c.toml"), true)
            .unwrap();
        profile(PROFILE);
        config(CONFIG);
        framer(&[1, 2, 0, 0, 0, 1, 3, 2, 0x12, 0x22]);
        framer(&[1, 18, 0, 0, 0, 1, 3, 2, 0x12, 0x22]);
        framer(b"\x01\x12\0\0\xFF::0103021222c6\r\n");
    }
}
