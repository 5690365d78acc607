//! Tells from a caller's first bytes whose greeting they are. It does no I/O and reads no clock.

use crate::link::accept::Settings;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Greeting {
    /// So far the bytes are the beginning of one.
    Begun,
    /// The first `len` bytes are one.
    Whole {
        len: usize,
        more: More,
    },
    Unknown,
}

/// Whether more bytes could make it another greeting.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum More {
    No,
    /// Only one that no bus has.
    Possibly,
    /// The greeting of another bus begins so.
    Likely,
}

/// `first_piece` is how many of the bytes came at once at first.
pub(super) fn identify(heard: &[u8], first_piece: usize, buses: &[&Settings]) -> Greeting {
    let greetings = || buses.iter().filter_map(|bus| bus.greeting.as_deref());
    let may_grow =
        greetings().any(|greeting| greeting.len() > heard.len() && greeting.starts_with(heard));
    let unsure = if may_grow { Greeting::Begun } else { Greeting::Unknown };
    let whole = greetings().filter(|greeting| heard.starts_with(greeting));
    let Some(greeting) = whole.max_by_key(|greeting| greeting.len()) else { return unsure };

    let (len, rest) = (greeting.len(), &heard[greeting.len()..]);
    let owners = buses.iter().filter(|bus| bus.greeting.as_deref() == Some(greeting));
    let heartbeats = || owners.clone().flat_map(|bus| bus.heartbeats());
    // A word that comes by itself may be a heartbeat, if the config names none.
    let may_be_heartbeat = first_piece == len
        && rest.first().is_some_and(u8::is_ascii_alphabetic)
        && owners.clone().all(|bus| bus.heartbeat.is_none());
    if runs_on(greeting, rest)
        && !may_be_heartbeat
        && !heartbeats().any(|heartbeat| rest.starts_with(heartbeat))
    {
        let is_heartbeat_begun = heartbeats().any(|heartbeat| heartbeat.starts_with(rest));
        return if is_heartbeat_begun { Greeting::Begun } else { unsure };
    }
    let more = match rest {
        _ if may_grow => More::Likely,
        [] => More::Possibly,
        _ => More::No,
    };
    Greeting::Whole { len, more }
}

/// Whether `rest` makes a longer name of it: `DTU-12` is not the modem `DTU-1`.
fn runs_on(greeting: &[u8], rest: &[u8]) -> bool {
    let is_in_a_name = |character: char| character.is_alphanumeric() || "-_.".contains(character);
    as_text(greeting).is_some_and(|greeting| greeting.ends_with(is_in_a_name))
        && rest.utf8_chunks().next().is_some_and(|text| text.valid().starts_with(is_in_a_name))
}

fn as_text(bytes: &[u8]) -> Option<&str> {
    let is_binary = |character: char| character.is_control() && !character.is_whitespace();
    str::from_utf8(bytes).ok().filter(|text| !text.contains(is_binary))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first piece ends at `|`, if there is one.
    fn hear(text: &[u8]) -> Greeting {
        let mut buses =
            [&b"DTU-1"[..], b"DTU-12", b"DTU-7", b"\xAA\x55", b"ID7\r\n", "Цех".as_bytes()]
                .map(Settings::greeted_by);
        buses[2].heartbeat = Some(b"ping".into());
        let first_piece = text.iter().position(|&byte| byte == b'|').unwrap_or(text.len());
        let heard: Vec<_> = text.iter().copied().filter(|&byte| byte != b'|').collect();
        identify(&heard, first_piece, &buses.each_ref())
    }

    fn whole(len: usize, more: More) -> Greeting {
        Greeting::Whole { len, more }
    }

    #[test]
    fn the_longest_greeting_wins_and_a_shorter_one_waits_for_it() {
        assert_eq!(hear(b"DTU"), Greeting::Begun);
        assert_eq!(hear(b"DTU-1"), whole(5, More::Likely));
        assert_eq!(hear(b"DTU-1|2"), whole(6, More::Possibly));
        assert_eq!(hear(b"DTU-1\r\n"), whole(5, More::No));
    }

    #[test]
    fn a_longer_name_is_another_modem() {
        let names =
            "DTU-13 DTU-1|3 DTU-1A DT|U-1A DTU-7|A DTU-1|-2 DTU-1.2 xDTU-7 DTU-1号 Цех2 Цеха";
        for name in names.split(' ') {
            assert_eq!(hear(name.as_bytes()), Greeting::Unknown, "{name}");
        }
        assert_eq!(hear(b"DTU-7D"), Greeting::Begun);
    }

    #[test]
    fn a_heartbeat_or_a_reply_may_be_glued_to_a_greeting() {
        for glued in [
            &b"DTU-7ping"[..],
            b"DTU-7DTU-7",
            b"DTU-7\x03\x03",
            b"DTU-1|Q",
            b"DTU-1\xFE",
            b"ID7\r\nQ",
        ] {
            assert_eq!(hear(glued), whole(5, More::No), "{}", glued.escape_ascii());
        }
        assert_eq!(hear(b"\xAA\x55Q"), whole(2, More::No));
    }
}
