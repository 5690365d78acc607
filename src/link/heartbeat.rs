//! A modem's heartbeat that comes in the middle of a reply.
//!
//! Each framing passes over what comes between replies. Inside a reply the same bytes may as well
//! be a value, so they are cut out only where a checksum proves it.

use std::ops::Range;
use std::time::Duration;

/// The longest reply, in ASCII, with a heartbeat before it and one inside.
const LONGEST_SEARCH: usize = 800;
/// The header of Modbus TCP, with the unit.
const HEADER_LEN: usize = 7;
/// How long the rest of a reply is awaited, if nothing but caution says that there is any.
pub(super) const BRIEF_WAIT: Duration = Duration::from_millis(150);

/// The default is for a link that has none.
#[derive(Default)]
pub(super) struct Heartbeats {
    known: Vec<Vec<u8>>,
    /// Known ones or others.
    are_expected: bool,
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
    pub fn new<'a>(known: impl Iterator<Item = &'a [u8]>) -> Self {
        Self { known: known.map(Vec::from).collect(), are_expected: true }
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
        let (reply, after) = bytes.split_at(len);
        let holds_one = (HEADER_LEN..len).any(|at| self.lengths_at(&bytes[at..]).next().is_some());
        if !after.is_empty() {
            let may_hold_an_unknown_one = came_in_pieces && !self.make_up(after);
            return if holds_one || may_hold_an_unknown_one { Intact::No } else { Intact::Yes };
        }
        if came_in_pieces && holds_one {
            Intact::UnlessMoreComesWithin(timeout)
        } else if came_in_pieces || self.known.iter().any(|heartbeat| reply.ends_with(heartbeat)) {
            Intact::UnlessMoreComesWithin(BRIEF_WAIT)
        } else {
            Intact::Yes
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::link::framer::checksum;

    const TIMEOUT: Duration = Duration::from_secs(3);

    fn heartbeats(heartbeat: &[u8]) -> Heartbeats {
        Heartbeats::new([heartbeat].into_iter())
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

    #[test]
    fn a_tcp_reply_with_a_heartbeat_inside_is_never_intact() {
        let reply = [0, 1, 0, 0, 0, 7, 3, 3, 4, 0x11, 0x22, 0x33, 0x44];
        for heartbeat in [&b"Q"[..], b"\x44", b"ping", b"www.example.com"] {
            for at in 9..reply.len() {
                let bytes = [&reply[..at], heartbeat, &reply[at..]].concat();
                for (known, in_pieces) in [(heartbeat, false), (heartbeat, true), (b"?", true)] {
                    let judge =
                        |bytes| heartbeats(known).is_intact(bytes, reply.len(), in_pieces, TIMEOUT);
                    assert_eq!(judge(&bytes), Intact::No);
                    // Before the reply's second piece has come.
                    if at + heartbeat.len() >= reply.len() {
                        assert_ne!(judge(&bytes[..at + heartbeat.len()]), Intact::Yes);
                    }
                }
            }
        }
    }

    #[test]
    fn a_tcp_reply_may_hold_the_heartbeats_bytes_or_be_followed_by_one() {
        let reply = [0, 1, 0, 0, 0, 7, 3, 3, 4, b'Q', 0, 0, 1];
        assert_eq!(heartbeats(b"Q").is_intact(&reply, 13, false, TIMEOUT), Intact::Yes);
        assert_eq!(
            heartbeats(b"Q").is_intact(&reply, 13, true, TIMEOUT),
            Intact::UnlessMoreComesWithin(TIMEOUT)
        );
        let followed = [&reply[..], b"ping"].concat();
        assert_eq!(heartbeats(b"ping").is_intact(&followed, 13, true, TIMEOUT), Intact::Yes);
        assert_eq!(heartbeats(b"?").is_intact(&followed, 13, false, TIMEOUT), Intact::Yes);
    }
}
