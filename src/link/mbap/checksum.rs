//! Whether the two bytes after a reply are its RTU checksum, which a gateway that passes it on may
//! well not have checked. They may also be padding, which is a right checksum now and then by chance.

/// So many wrong ones in a row show that a run of equal right ones was chance.
const MOST_TRUST: u8 = 8;
/// Two different right checksums within this many replies are no chance.
const NEARBY: u8 = 16;

#[derive(Default)]
pub struct PassedChecksums {
    is_certain: bool,
    /// How many more wrong ones are taken for damage, unless it is certain.
    trust: u8,
    last_right: Option<[u8; 2]>,
    wrong_since: u8,
}

impl PassedChecksums {
    pub fn note_right(&mut self, checksum: [u8; 2]) {
        let differs = self.last_right.replace(checksum).is_some_and(|last| last != checksum);
        self.is_certain |= std::mem::take(&mut self.wrong_since) < NEARBY && differs;
        self.trust = MOST_TRUST.min(self.trust + 2);
    }

    /// Returns whether that shows the reply to be damaged.
    pub fn note_wrong(&mut self) -> bool {
        let is_damage = self.is_certain || self.trust > 0;
        self.trust = self.trust.saturating_sub(1);
        self.wrong_since = self.wrong_since.saturating_add(1);
        is_damage
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_that_is_right_by_chance_costs_two_replies() {
        let mut checksums = PassedChecksums::default();
        for chance in [[0, 0], [1, 2]] {
            checksums.note_right(chance);
            assert_eq!((0..100).filter(|_| checksums.note_wrong()).count(), 2);
        }
    }

    #[test]
    fn no_amount_of_damage_makes_true_checksums_pass_for_padding() {
        let mut checksums = PassedChecksums::default();
        checksums.note_right([1, 2]);
        assert!(checksums.note_wrong() && checksums.note_wrong());
        checksums.note_right([3, 4]);
        assert!((0..1000).all(|_| checksums.note_wrong()));
    }
}
