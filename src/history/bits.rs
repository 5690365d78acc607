//! Whole numbers in as few bits as their size needs: exponential Golomb codes, low bit first.

#[derive(Clone, Default)]
pub(super) struct BitWriter {
    bytes: Vec<u8>,
    /// Fewer than eight bits, which make no byte yet.
    rest: u64,
    rest_width: u32,
}

impl BitWriter {
    /// The lowest `width` bits of `value`.
    pub fn put(&mut self, mut value: u128, mut width: u32) {
        while width > 0 {
            let part = width.min(56);
            self.rest |= (value as u64 & ((1 << part) - 1)) << self.rest_width;
            self.rest_width += part;
            while self.rest_width >= 8 {
                self.bytes.push(self.rest as u8);
                (self.rest, self.rest_width) = (self.rest >> 8, self.rest_width - 8);
            }
            (value, width) = (value >> part, width - part);
        }
    }

    /// Takes `order` + 1 bits if the value has no more than `order`, and two more for each further.
    pub fn put_number(&mut self, value: u128, order: u32) {
        let high = (value >> order) + 1;
        let width = high.ilog2();
        self.put(1 << width, width + 1);
        self.put(high, width);
        self.put(value, order);
    }

    pub fn put_signed(&mut self, value: i128) {
        self.put_number(fold_sign(value), 0);
    }

    /// Pads with zeros, which begin no whole number.
    pub fn finish(mut self) -> Vec<u8> {
        self.put(0, (8 - self.rest_width) % 8);
        self.bytes
    }
}

/// Each method gives `None` at the end of the bytes.
pub(super) struct BitReader<'a> {
    bytes: &'a [u8],
    rest: u64,
    rest_width: u32,
}

impl<'a> BitReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, rest: 0, rest_width: 0 }
    }

    pub fn take(&mut self, width: u32) -> Option<u128> {
        let (mut value, mut done) = (0, 0);
        while done < width {
            let part = (width - done).min(56);
            while self.rest_width < part {
                self.rest |= u64::from(*self.bytes.split_off_first()?) << self.rest_width;
                self.rest_width += 8;
            }
            value |= u128::from(self.rest & ((1 << part) - 1)) << done;
            (self.rest, self.rest_width) = (self.rest >> part, self.rest_width - part);
            done += part;
        }
        Some(value)
    }

    pub fn take_number(&mut self, order: u32) -> Option<u128> {
        let mut width = 0;
        while self.rest == 0 {
            width += self.rest_width;
            (self.rest, self.rest_width) = (u64::from(*self.bytes.split_off_first()?), 8);
        }
        let zeros = self.rest.trailing_zeros();
        (self.rest, self.rest_width) = (self.rest >> (zeros + 1), self.rest_width - zeros - 1);
        width += zeros;
        let high = (1u128.checked_shl(width)? | self.take(width)?) - 1;
        Some(high << order | self.take(order)?)
    }

    pub fn take_signed(&mut self) -> Option<i128> {
        self.take_number(0).map(unfold_sign)
    }
}

/// 0, −1, 1, −2 become 0, 1, 2, 3.
pub(super) fn fold_sign(value: i128) -> u128 {
    (value << 1 ^ value >> 127).cast_unsigned()
}

pub(super) fn unfold_sign(folded: u128) -> i128 {
    (folded >> 1).cast_signed() ^ -(folded & 1).cast_signed()
}
