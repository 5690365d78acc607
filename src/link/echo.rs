//! Whether the adapter sends our own bytes back. Functions 05 and 06 are acknowledged with the very
//! bytes of the request, so one copy counts only on a line that has shown that it does not.

/// An adapter that has echoed is believed to have stopped only after this many plain replies.
const PLAIN_REPLIES_AFTER_ECHO: u8 = 16;
/// More than one, since a single echo can be lost.
const PLAIN_REPLIES_AT_FIRST: u8 = 2;

pub(super) struct Echo {
    plain_replies_due: u8,
}

impl Default for Echo {
    fn default() -> Self {
        Self { plain_replies_due: PLAIN_REPLIES_AT_FIRST }
    }
}

impl Echo {
    pub fn is_ruled_out(&self) -> bool {
        self.plain_replies_due == 0
    }

    /// It may be another adapter now.
    pub fn note_new_port(&mut self) {
        self.plain_replies_due = self.plain_replies_due.max(PLAIN_REPLIES_AT_FIRST);
    }

    pub fn note_echo(&mut self) {
        self.plain_replies_due = PLAIN_REPLIES_AFTER_ECHO;
    }

    /// `before` came ahead of the reply, and holds no whole echo of `sent`.
    pub fn note_reply(&mut self, sent: &[u8], before: &[u8]) {
        let shares = |len| before.windows(len).any(|run| sent.windows(len).any(|ours| ours == run));
        if shares(sent.len() / 2) {
            self.note_echo();
        } else if before.len() <= 2 || (before.len() < sent.len() - 2 && !shares(3)) {
            self.plain_replies_due = self.plain_replies_due.saturating_sub(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SENT: [u8; 8] = [1, 3, 0, 2, 0, 1, 0x25, 0xCA];

    fn is_ruled_out_by(before: &[u8]) -> bool {
        let mut echo = Echo::default();
        (0..PLAIN_REPLIES_AFTER_ECHO).for_each(|_| echo.note_reply(&SENT, before));
        echo.is_ruled_out()
    }

    #[test]
    fn a_damaged_echo_is_still_an_echo_but_a_stray_byte_is_none() {
        for place in 0..SENT.len() {
            let (mut shorter, mut changed) = (SENT.to_vec(), SENT);
            shorter.remove(place);
            changed[place] ^= 0x10;
            assert!(!is_ruled_out_by(&shorter) && !is_ruled_out_by(&changed), "{place}");
        }
        assert!(!is_ruled_out_by(&SENT[5..]) && !is_ruled_out_by(&SENT[..3]));
        assert!(is_ruled_out_by(&[]) && is_ruled_out_by(&[0]) && is_ruled_out_by(&[0xFF; 4]));
    }
}
