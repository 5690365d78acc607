//! One series' minutes, each coded by how it differs from the one before.
//!
//! A minute is its form, the change in its number of readings, and then what its form needs. Minutes
//! may come twice or out of order, after a restart or a step of the clock; a query adds them up.

use super::bits::{BitReader, BitWriter, fold_sign, unfold_sign};
use super::exact::Exact;
use super::summary::Summary;
use super::time::Minute;

/// The next minute, in which the value stayed as it was. Nothing follows.
const STEADY: u128 = 0;
/// The minutes skipped; the change of exponent; at that exponent the change of the last value and
/// its distances from the minimum and the maximum; and the mean, unless those are both zero.
const ALIGNED: u128 = 1;
/// For values that share no exponent: the minutes skipped, and everything in full.
const WIDE: u128 = 2;
/// Enough for four decimal digits.
const MEAN_BITS: u32 = 14;

/// What the encoder and the decoder both know of the minutes so far.
#[derive(Clone, Default)]
struct Before {
    minute: Minute,
    last: Exact,
    readings: u64,
    exponent: i16,
    /// The usual width of each of the three distances.
    orders: [u32; 3],
}

impl Before {
    fn adapt(&mut self, distances: [u128; 3]) {
        for (order, distance) in self.orders.iter_mut().zip(distances) {
            *order = (*order + u128::BITS - distance.leading_zeros()) / 2;
        }
    }

    fn advance(&mut self, minute: Minute, summary: &Summary) {
        (self.minute, self.last, self.readings) = (minute, summary.last, summary.readings);
    }
}

/// The mean is counted in the fourth digit of the spread from minimum to maximum.
fn mean_unit(spread: u128, exponent: i16) -> Option<f64> {
    Some(10f64.powi(spread.checked_ilog10()? as i32 + i32::from(exponent) - 3))
}

#[derive(Clone)]
pub(super) struct Encoder {
    bits: BitWriter,
    before: Before,
}

impl Encoder {
    /// The run counts its minutes from `start`, which it does not hold itself.
    pub fn new(start: Minute) -> Self {
        Self { bits: BitWriter::default(), before: Before { minute: start, ..Before::default() } }
    }

    pub fn push(&mut self, minute: Minute, summary: &Summary) {
        let Summary { min, max, last, .. } = *summary;
        let skipped = minute - self.before.minute - 1;
        let exponent = Exact::common_exponent(&[min, max, last]);
        if skipped == 0 && min == max && last == self.before.last {
            self.begin(STEADY, summary);
        } else if let [Some(min), Some(max), Some(last)] =
            [min, max, last].map(|value| value.digits_at(exponent))
        {
            self.begin(ALIGNED, summary);
            self.bits.put_signed(skipped.into());
            self.bits.put_signed(i128::from(exponent) - i128::from(self.before.exponent));
            let change = last - self.before.last.digits_at(exponent).unwrap_or(0);
            let distances = [fold_sign(change), last.abs_diff(min), last.abs_diff(max)];
            for (distance, order) in distances.into_iter().zip(self.before.orders) {
                self.bits.put_number(distance, order);
            }
            if let Some(unit) = mean_unit(max.abs_diff(min), exponent) {
                let mean = (summary.above_min / unit).round() as u32;
                self.bits.put(mean.min(10_000).into(), MEAN_BITS);
            }
            self.before.adapt(distances);
            self.before.exponent = exponent;
        } else {
            self.begin(WIDE, summary);
            self.bits.put_signed(skipped.into());
            for value in [min, max, last] {
                self.bits.put_signed(value.digits_at(value.exponent()).unwrap_or(0));
                self.bits.put_signed(value.exponent().into());
            }
            self.bits.put(summary.above_min.to_bits().into(), u64::BITS);
        }
        self.before.advance(minute, summary);
    }

    fn begin(&mut self, form: u128, summary: &Summary) {
        self.bits.put_number(form, 0);
        self.bits.put_signed(i128::from(summary.readings) - i128::from(self.before.readings));
    }

    pub fn finish(self) -> Vec<u8> {
        self.bits.finish()
    }
}

pub(super) struct Decoder<'a> {
    bits: BitReader<'a>,
    before: Before,
}

impl<'a> Decoder<'a> {
    pub fn new(start: Minute, run: &'a [u8]) -> Self {
        Self { bits: BitReader::new(run), before: Before { minute: start, ..Before::default() } }
    }

    fn aligned(&mut self) -> Option<Summary> {
        let exponent = self.before.exponent.checked_add(self.small()?)?;
        let mut distances = [0; 3];
        for (distance, order) in distances.iter_mut().zip(self.before.orders) {
            *distance = self.bits.take_number(order)?;
        }
        let [change, below, above] = distances;
        let last = self.before.last.digits_at(exponent).unwrap_or(0) + unfold_sign(change);
        let above_min = match mean_unit(below + above, exponent) {
            Some(unit) => f64::from(self.bits.take(MEAN_BITS)? as u32) * unit,
            None => 0.0,
        };
        self.before.adapt(distances);
        self.before.exponent = exponent;
        Some(Summary {
            min: Exact::new(last.checked_sub_unsigned(below)?, exponent),
            max: Exact::new(last.checked_add_unsigned(above)?, exponent),
            last: Exact::new(last, exponent),
            above_min,
            readings: 0,
        })
    }

    fn wide(&mut self) -> Option<Summary> {
        let mut value = || Some(Exact::new(self.bits.take_signed()?, self.small()?));
        let (min, max, last) = (value()?, value()?, value()?);
        let above_min = f64::from_bits(self.bits.take(u64::BITS)? as u64);
        Some(Summary { min, max, last, above_min, readings: 0 })
    }

    fn small<T: TryFrom<i128>>(&mut self) -> Option<T> {
        self.bits.take_signed()?.try_into().ok()
    }
}

impl Iterator for Decoder<'_> {
    type Item = (Minute, Summary);

    fn next(&mut self) -> Option<Self::Item> {
        let form = self.bits.take_number(0)?;
        let readings = self.before.readings.checked_add_signed(self.small()?)?;
        let (skipped, summary) = match form {
            STEADY => (0, Summary::of(self.before.last)),
            ALIGNED => (self.small()?, self.aligned()?),
            WIDE => (self.small()?, self.wide()?),
            _ => return None,
        };
        let (minute, summary) =
            (self.before.minute + (skipped + 1), Summary { readings, ..summary });
        self.before.advance(minute, &summary);
        Some((minute, summary))
    }
}
