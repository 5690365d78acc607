//! A modem's heartbeat that comes in the middle of a reply.
//!
//! Each framing passes over what comes between replies. Inside a reply the same bytes may as well
//! be a value, so they are cut out only where a checksum proves it.

use std::ops::Range;
use std::time::Duration;

use super::Quirks;

/// The longest reply, in ASCII, with a heartbeat before it and one inside.
const LONGEST_SEARCH: usize = 800;
/// The header of Modbus TCP, with the unit.
const HEADER_LEN: usize = 7;
/// How long the rest of a reply is awaited, if nothing but caution says that there is any.
pub(super) const BRIEF_WAIT: Duration = Duration::from_millis(150);
/// A value seldom has so many of a heartbeat's bytes by chance, zeros aside.
const TELLING_BYTES: usize = 3;

/// The default is for a link that has none.
#[derive(Default)]
pub(super) struct Heartbeats {
    known: Vec<Vec<u8>>,
    /// Known ones or others.
    are_expected: bool,
    /// The config says that a reply may have bytes after it.
    allows_strays: bool,
}

/// What to make of a Modbus TCP reply, which has no checksum.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Intact {
    Yes,
    No,
    /// A heartbeat inside would have pushed its last bytes out.
    UnlessMoreComesWithin(Duration),
}

impl Heartbeats {
    pub fn new<'a>(known: impl Iterator<Item = &'a [u8]>, quirks: Quirks) -> Self {
        let known = known.map(Vec::from).collect();
        Self { known, are_expected: true, allows_strays: quirks.length }
    }

    pub fn are_expected(&self) -> bool {
        self.are_expected
    }

    /// Whether `bytes` are one or more heartbeats and nothing else.
    pub fn make_up(&self, mut bytes: &[u8]) -> bool {
        while let Some(len) = self.lengths_at(bytes).max() {
            bytes = &bytes[len..];
            if bytes.is_empty() {
                return true;
            }
        }
        false
    }

    /// Of the heartbeats that `bytes` begin with.
    fn lengths_at(&self, bytes: &[u8]) -> impl Iterator<Item = usize> {
        self.known.iter().filter(|heartbeat| bytes.starts_with(heartbeat)).map(Vec::len)
    }

    /// Takes the heartbeats before and inside a reply out of `received[from..]`. `find` gives the
    /// place of a reply whose checksum is right.
    pub fn cut_out(
        &self,
        received: &mut Vec<u8>,
        from: usize,
        find: impl Fn(&[u8]) -> Option<Range<usize>>,
    ) {
        if self.known.is_empty() || received.len() > from + LONGEST_SEARCH {
            return;
        }
        if find(received).is_none()
            && let Some(mended) = self.mend(received, from, &find)
        {
            *received = mended;
        }
        // They could be taken for a damaged echo.
        if let Some(reply) = find(received)
            && self.make_up(&received[from..reply.start])
        {
            received.drain(from..reply.start);
        }
    }

    /// `received` without one heartbeat, if just one reply can be had that way.
    fn mend(
        &self,
        received: &[u8],
        from: usize,
        find: impl Fn(&[u8]) -> Option<Range<usize>>,
    ) -> Option<Vec<u8>> {
        let (mut mended, mut reply) = (None, Vec::new());
        for at in from..received.len() {
            for len in self.lengths_at(&received[at..]) {
                let without = [&received[..at], &received[at + len..]].concat();
                let Some(found) = find(&without) else { continue };
                if mended.is_some() && reply != without[found.clone()] {
                    return None;
                }
                reply = without[found].to_vec();
                mended = Some(without);
            }
        }
        mended
    }

    /// `bytes` are a Modbus TCP reply of `len` bytes, and all that has come after it.
    pub fn is_intact(
        &self,
        bytes: &[u8],
        len: usize,
        came_in_pieces: bool,
        timeout: Duration,
    ) -> Intact {
        let trace = self.clearest_trace(bytes, len);
        let after = &bytes[len..];
        if !after.is_empty() {
            let stated_len = HEADER_LEN - 1 + usize::from(u16::from_be_bytes([bytes[4], bytes[5]]));
            let are_strays = !came_in_pieces && (self.allows_strays || stated_len == bytes.len());
            let is_explained = are_strays || self.make_up(after);
            return if is_explained && trace.is_none() { Intact::Yes } else { Intact::No };
        }
        match trace {
            None if !came_in_pieces => Intact::Yes,
            // The rest may be a segment that has to be sent again.
            Some(bytes) if came_in_pieces || bytes >= TELLING_BYTES => {
                Intact::UnlessMoreComesWithin(timeout)
            }
            _ => Intact::UnlessMoreComesWithin(BRIEF_WAIT),
        }
    }

    /// If a known heartbeat, whole or not, may begin within the reply of `len` bytes: how many of
    /// its bytes are there, zeros aside.
    fn clearest_trace(&self, bytes: &[u8], len: usize) -> Option<usize> {
        let mut clearest = None;
        for rest in (HEADER_LEN..len).map(|at| &bytes[at..]) {
            for heartbeat in &self.known {
                let begun = &heartbeat[..heartbeat.len().min(rest.len())];
                if rest.starts_with(begun) {
                    clearest = clearest.max(Some(begun.iter().filter(|&&byte| byte != 0).count()));
                }
            }
        }
        clearest
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::link::framer::checksum;

    const TIMEOUT: Duration = Duration::from_secs(3);

    fn heartbeats(heartbeat: &[u8]) -> Heartbeats {
        Heartbeats::new([heartbeat].into_iter(), Quirks::default())
    }

    fn rtu(data: &[u8]) -> Vec<u8> {
        let body = [&[3, 3, data.len() as u8], data].concat();
        [&body[..], &checksum(&body, false)].concat()
    }

    /// What is left of `received`, whose reply is to have `len` bytes.
    fn after_cutting(heartbeat: &[u8], mut received: Vec<u8>, len: usize) -> Vec<u8> {
        let is_reply = |frame: &[u8]| frame == rtu(&frame[3..len - 2]);
        let find = |bytes: &[u8]| bytes.windows(len).position(is_reply).map(|at| at..at + len);
        heartbeats(heartbeat).cut_out(&mut received, 0, find);
        received
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(300))]

        /// The bytes are drawn from so few that the heartbeat is often among the values too.
        #[test]
        fn a_reply_comes_through_whole_wherever_the_heartbeat_falls(
            heartbeat in prop::collection::vec(0..4u8, 1..4),
            data in prop::collection::vec(0..4u8, 2..12),
        ) {
            let reply = rtu(&data);
            for end in 0..=reply.len() {
                let begun = reply[..end].to_vec();
                prop_assert_eq!(after_cutting(&heartbeat, begun.clone(), reply.len()), begun);
                let received = [&reply[..end], &heartbeat, &reply[end..]].concat();
                let left = after_cutting(&heartbeat, received, reply.len());
                prop_assert!(left.windows(reply.len()).any(|frame| frame == reply));
            }
        }
    }

    #[test]
    fn heartbeats_before_a_reply_go_and_other_bytes_stay() {
        let reply = rtu(b"ping");
        assert_eq!(after_cutting(b"ping", [b"pingping", &reply[..]].concat(), 9), reply);
        let noisy = [b"pin", &reply[..]].concat();
        assert_eq!(after_cutting(b"ping", noisy.clone(), 9), noisy);
    }

    #[test]
    fn a_weak_checksum_that_allows_two_replies_gives_neither() {
        let mut received = b":00AA00BB;".to_vec();
        heartbeats(b"00").cut_out(&mut received, 0, |bytes| (bytes.len() == 8).then_some(0..8));
        assert_eq!(received, b":00AA00BB;");
    }

    const HEADER: [u8; 9] = [0, 1, 0, 0, 0, 7, 3, 3, 4];

    /// `rest` is four bytes of values, and what has come after them.
    fn judge(heartbeats: &Heartbeats, rest: &[u8], in_pieces: bool) -> Intact {
        heartbeats.is_intact(&[&HEADER, rest].concat(), HEADER.len() + 4, in_pieces, TIMEOUT)
    }

    #[test]
    fn a_tcp_reply_with_a_heartbeat_inside_is_never_intact_however_it_is_split() {
        let values = [0x11, 0x22, 0x33, 0x44];
        for heartbeat in [&b"Q"[..], b"\x44", b"\0", b"ping", b"www.example.com"] {
            let (known, unknown) = (heartbeats(heartbeat), heartbeats(b"?"));
            for at in 0..values.len() {
                let rest = [&values[..at], heartbeat, &values[at..]].concat();
                for in_pieces in [false, true] {
                    assert_ne!(judge(&known, &rest[..4], in_pieces), Intact::Yes);
                    for end in 5..=rest.len() {
                        assert_eq!(judge(&known, &rest[..end], in_pieces), Intact::No);
                        assert_eq!(judge(&unknown, &rest[..end], in_pieces), Intact::No);
                    }
                }
                assert_ne!(judge(&unknown, &rest[..4], true), Intact::Yes);
            }
        }
    }

    #[test]
    fn the_rest_of_a_tcp_reply_is_awaited_for_longer_the_likelier_it_is() {
        let [brief, long] = [BRIEF_WAIT, TIMEOUT].map(Intact::UnlessMoreComesWithin);
        for (heartbeat, values, at_once, in_pieces) in [
            (&b"ping"[..], b"pin?", Intact::Yes, brief),
            (b"ping", b"??pi", brief, long),
            (b"ping", b"ping", long, long),
            (b"Q", b"?Q??", brief, long),
            (b"\0\0\0\x01", b"\0\0\0\x01", brief, long),
        ] {
            let verdicts =
                [false, true].map(|pieces| judge(&heartbeats(heartbeat), values, pieces));
            assert_eq!(verdicts, [at_once, in_pieces], "{}", values.escape_ascii());
        }
    }

    #[test]
    fn a_tcp_reply_may_be_followed_by_a_heartbeat_or_by_strays_that_are_accounted_for() {
        let ping = heartbeats(b"ping");
        assert_eq!(judge(&ping, b"1234ping", true), Intact::Yes);
        let counted = [0, 1, 0, 0, 0, 8, 3, 3, 4, 0, 0, 5, 0xDC, 0x5F];
        assert_eq!(ping.is_intact(&counted, 13, false, TIMEOUT), Intact::Yes);
        let quirks = Quirks { length: true, ..Quirks::default() };
        let lenient = Heartbeats::new([&b"ping"[..]].into_iter(), quirks);
        assert_eq!(judge(&lenient, b"1234_", false), Intact::Yes);
        assert_eq!(judge(&lenient, b"1ping234", false), Intact::No);
    }
}
