//! Works out in which order a log's records were written.

use std::cmp::{Ordering, Reverse};

use super::record::Log;
use super::seen::LogRecord;

/// The slots of `records`, from the oldest to the newest. `before` is the log as it last stood.
///
/// Where old records remain, their places tell, so that a clock which was set back misleads nobody.
pub(super) fn oldest_first(
    log: &Log,
    before: &[LogRecord],
    records: &[LogRecord],
    is_full: bool,
) -> Vec<usize> {
    let times: Vec<_> = records.iter().map(|record| log.time(record)).collect();
    let mut slots: Vec<_> = (0..records.len()).collect();
    let has_moved_by = |shift: isize, slot: usize| {
        slot.checked_add_signed(-shift).and_then(|earlier| before.get(earlier))
            == Some(&records[slot])
    };
    let kept_with = |shift| slots.iter().filter(|&&slot| has_moved_by(shift, slot)).count();
    let shifts = -before.len().cast_signed()..=records.len().cast_signed();
    let shift = shifts.max_by_key(|&shift| (kept_with(shift), Reverse(shift.abs()))).unwrap_or(0);
    let has_old = kept_with(shift) > 0;

    let runs_backwards = match shift.cmp(&0) {
        Ordering::Greater => true,
        Ordering::Less => false,
        Ordering::Equal if has_old && !is_full => false,
        Ordering::Equal => {
            times.windows(2).map(|pair| pair[0].cmp(&pair[1]) as i32).sum::<i32>() > 0
        }
    };
    if runs_backwards {
        slots.reverse();
    }
    // In a ring, the oldest record follows the last new one.
    let is_old = |place: usize| has_moved_by(shift, slots[place % slots.len()]);
    match (0..slots.len()).find(|&place| is_old(place) && !is_old(place + slots.len() - 1)) {
        Some(seam) => slots.rotate_left(seam),
        None => slots.sort_by_key(|&slot| &times[slot]),
    }
    slots
}
