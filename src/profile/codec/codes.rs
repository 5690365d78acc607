//! Sets of register contents, for `invalid`, `special` and `enum`.

#[derive(Clone, Copy, Debug)]
pub(crate) enum Codes {
    One(u64),
    /// Both ends count. From a negative number to a positive one, `first` is the greater pattern.
    Range {
        first: u64,
        last: u64,
    },
    Masked {
        mask: u64,
        equals: u64,
    },
    /// An enumeration's `default`.
    Others,
}

impl Codes {
    pub fn contains(self, pattern: u64) -> bool {
        match self {
            Self::One(code) => pattern == code,
            Self::Range { first, last } if first <= last => (first..=last).contains(&pattern),
            Self::Range { first, last } => pattern >= first || pattern <= last,
            Self::Masked { mask, equals } => pattern & mask == equals,
            Self::Others => true,
        }
    }

    /// Where several names take in a pattern, the lowest of these wins.
    pub fn breadth(self) -> u8 {
        match self {
            Self::One(_) => 0,
            Self::Range { .. } | Self::Masked { .. } => 1,
            Self::Others => 2,
        }
    }
}
