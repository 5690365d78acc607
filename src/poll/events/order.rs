//! Works out in which order a log's records were written.

use std::cmp::Ordering;

use super::record::{Log, Record};

/// The slots of `records`, from the oldest to the newest. `before` is the log as it last stood.
///
/// Where old records remain, their places tell, so that a clock which was set back misleads nobody.
pub(super) fn oldest_first(
    log: &Log,
    before: &[Record],
    records: &[Record],
    is_full: bool,
) -> Vec<usize> {
    let times: Vec<_> = records.iter().map(|record| log.time(record)).collect();
    let earlier_slots: Vec<_> =
        records.iter().map(|record| before.iter().position(|old| old == record)).collect();
    let is_old = |slot: usize| earlier_slots[slot].is_some();
    let has_old = (0..records.len()).any(is_old);
    // A record has not moved if its slot holds what it held, even if it has a twin elsewhere.
    let moved = (0..records.len()).filter(|&slot| before.get(slot) != Some(&records[slot]));
    let shift = majority(moved.filter_map(|slot| Some(slot.cmp(&earlier_slots[slot]?))));
    let runs_backwards = match shift {
        Ordering::Greater => true,
        Ordering::Less => false,
        Ordering::Equal if has_old && records.len() > before.len() && !is_full => false,
        Ordering::Equal => {
            majority(times.windows(2).map(|pair| pair[0].cmp(&pair[1]))) == Ordering::Greater
        }
    };
    let mut slots: Vec<_> = (0..records.len()).collect();
    if runs_backwards {
        slots.reverse();
    }
    // In a ring, the oldest record follows the last new one.
    let seam = (0..slots.len())
        .find(|&at| is_old(slots[at]) && !is_old(slots[(at + slots.len() - 1) % slots.len()]));
    match seam {
        Some(seam) if shift == Ordering::Equal => slots.rotate_left(seam),
        None if shift == Ordering::Equal => slots.sort_by_key(|&slot| &times[slot]),
        _ => {}
    }
    slots
}

fn majority(votes: impl Iterator<Item = Ordering>) -> Ordering {
    votes.map(|vote| vote as i32).sum::<i32>().cmp(&0)
}
