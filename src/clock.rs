//! The machine's clock, which may not be set yet.
//!
//! A PC without a battery boots in 1970, and gets the time later. A time taken meanwhile is kept
//! as a [`BootTime`], from which the right time follows once the clock is set.

use std::fmt;
use std::sync::{LazyLock, Mutex, PoisonError};

use jiff::{SignedDuration, Timestamp};
use rustix::time::{ClockId, clock_gettime};
use tracing::{info, warn};

/// 1 January 2026. A clock that shows less has not been set, rather than being some months off.
pub(crate) const EARLIEST: Timestamp = Timestamp::constant(1_767_225_600, 0);
/// A smaller jump may be no more than a pause between reading one clock and the other.
const SMALLEST_STEP: SignedDuration = SignedDuration::from_secs(2);
/// How a record's mark begins. Its value is a [`BootTime`].
const MARK: &str = "\"clock_unset\":\"";

static CLOCK: LazyLock<Mutex<Clock>> = LazyLock::new(|| Mutex::new(Clock::new(boot_id())));

pub(crate) fn is_set(time: Timestamp) -> bool {
    time >= EARLIEST
}

/// Looks at the clock, and logs if it is unset or has stepped.
pub(crate) fn is_set_now() -> bool {
    with_clock(|clock| clock.is_set)
}

/// A time that this process took, corrected if the clock was unset then and has been set since.
pub(crate) fn corrected(time: Timestamp) -> Timestamp {
    BootTime::of(time).and_then(BootTime::corrected).unwrap_or(time)
}

/// Every time that a copy of a record may bear, if this process took `time` for it. A copy keeps
/// the correction that it was stored with, though the clock steps again.
pub(crate) fn versions(time: Timestamp) -> Vec<Timestamp> {
    if is_set(time) { vec![time] } else { with_clock(|clock| clock.versions(time)) }
}

/// What the clock would have shown at that time, had it always run as it does now.
pub(crate) fn restated(time: Timestamp) -> Timestamp {
    with_clock(|clock| clock.booted_at?.checked_add(clock.uptime_at(time)?).ok()).unwrap_or(time)
}

/// How long ago this process took a time, whether or not the clock has stepped since.
pub(crate) fn age(time: Timestamp) -> std::time::Duration {
    let age = with_clock(|clock| Some(clock.uptime - clock.uptime_at(time)?));
    age.unwrap_or_else(|| Timestamp::now().duration_since(time)).try_into().unwrap_or_default()
}

/// A moment as the time since one boot of the machine. It stays valid on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BootTime {
    boot: u64,
    uptime_ms: u64,
}

impl BootTime {
    /// For an unset time of unknown origin, which can never be corrected.
    pub const UNKNOWN: Self = Self { boot: 0, uptime_ms: 0 };

    /// `None` if the clock was set. The time must be one that this process took.
    pub fn of(time: Timestamp) -> Option<Self> {
        if is_set(time) {
            return None;
        }
        Some(with_clock(|clock| clock.boot_time(time)))
    }

    /// `None` while the clock is unset, and for ever if the machine has booted again.
    pub fn corrected(self) -> Option<Timestamp> {
        with_clock(|clock| clock.correct(self))
    }

    /// Whether it can be corrected, now or once the clock is set.
    pub fn is_of_this_boot(self) -> bool {
        with_clock(|clock| clock.boot == self.boot)
    }

    /// Reads what `Display` wrote.
    pub fn parse(text: &str) -> Option<Self> {
        let (boot, uptime) = text.split_once('+')?;
        Some(Self { boot: u64::from_str_radix(boot, 16).ok()?, uptime_ms: uptime.parse().ok()? })
    }

    /// A JSON object with this as its last member, `clock_unset`.
    pub fn mark(self, object: &str) -> String {
        let members = object.strip_suffix('}').unwrap_or(object);
        let comma = if members.ends_with('{') { "" } else { "," };
        format!("{members}{comma}{MARK}{self}\"}}")
    }

    /// Undoes [`Self::mark`].
    pub fn unmark(object: &str) -> Option<(Self, String)> {
        let (members, mark) = object.strip_suffix("\"}")?.rsplit_once(MARK)?;
        let members = members.strip_suffix(',').or((members == "{").then_some(members))?;
        Some((Self::parse(mark)?, format!("{members}}}")))
    }
}

impl fmt::Display for BootTime {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:016x}+{}", self.boot, self.uptime_ms)
    }
}

/// A marked JSON record with its `time` corrected and its mark removed. `None` if it has no mark,
/// or cannot be corrected now.
pub(crate) fn correct_record(record: &[u8]) -> Option<Vec<u8>> {
    const TIME: &str = "\"time\":\"";
    if !record.ends_with(b"\"}") {
        return None;
    }
    let (taken, record) = BootTime::unmark(str::from_utf8(record).ok()?)?;
    let (before, rest) = record.split_once(TIME)?;
    let (_, after) = rest.split_once('"')?;
    Some(format!("{before}{TIME}{:.3}\"{after}", taken.corrected()?).into_bytes())
}

/// A stretch of uptime in which the clock did not step.
struct Stretch {
    booted_at: Timestamp,
    /// The step that began it came after this uptime, and the one that ended it before `until`.
    from: SignedDuration,
    until: Option<SignedDuration>,
}

/// What this process has seen of the clock, as of its last look.
struct Clock {
    boot: u64,
    uptime: SignedDuration,
    booted_at: Option<Timestamp>,
    is_set: bool,
    /// Oldest first.
    stretches: Vec<Stretch>,
}

impl Clock {
    const MAX_STRETCHES: usize = 64;

    fn new(boot: u64) -> Self {
        let uptime = SignedDuration::ZERO;
        Self { boot, uptime, booted_at: None, is_set: true, stretches: Vec::new() }
    }

    fn look(&mut self, now: Timestamp, uptime: SignedDuration) {
        let booted_at = now.checked_sub(uptime).unwrap_or(now);
        let step = self.booted_at.map(|before| booted_at.duration_since(before));
        if step.is_none_or(|step| step.abs() >= SMALLEST_STEP) {
            if let Some(last) = self.stretches.last_mut() {
                last.until = Some(uptime);
            }
            if self.stretches.len() == Self::MAX_STRETCHES {
                // The first is kept, as the one most likely to be unset.
                self.stretches.remove(1);
            }
            self.stretches.push(Stretch { booted_at, from: self.uptime, until: None });
            self.booted_at = Some(booted_at);
            self.log(now, step);
        }
        self.uptime = uptime;
        self.is_set = is_set(now);
    }

    fn log(&self, now: Timestamp, step: Option<SignedDuration>) {
        if !is_set(now) {
            warn!(
                "the clock is not set (it says {now:.0}); records that leave before it is set are marked `clock_unset`"
            );
        } else if !self.is_set {
            info!("the clock has stepped to {now:.0}; records that are still held are corrected");
        } else if let Some(step) = step {
            let way = if step.is_negative() { "back" } else { "forward" };
            warn!("the clock has stepped {way} by {} s, to {now:.0}", step.abs().as_secs());
        }
    }

    fn uptime_at(&self, time: Timestamp) -> Option<SignedDuration> {
        self.stretches.iter().rev().find_map(|stretch| {
            let uptime = time.duration_since(stretch.booted_at);
            let until = stretch.until.unwrap_or(self.uptime);
            (stretch.from - SMALLEST_STEP..until + SMALLEST_STEP)
                .contains(&uptime)
                .then_some(uptime)
        })
    }

    fn boot_time(&self, time: Timestamp) -> BootTime {
        match self.uptime_at(time).and_then(|uptime| uptime.as_millis().try_into().ok()) {
            Some(uptime_ms) => BootTime { boot: self.boot, uptime_ms },
            None => BootTime::UNKNOWN,
        }
    }

    fn versions(&self, time: Timestamp) -> Vec<Timestamp> {
        let (taken, mut versions) = (self.boot_time(time), vec![time]);
        if taken.boot == self.boot {
            let uptime = std::time::Duration::from_millis(taken.uptime_ms);
            for stretch in &self.stretches {
                versions
                    .extend(stretch.booted_at.checked_add(uptime).ok().filter(|&at| is_set(at)));
            }
        }
        versions
    }

    fn correct(&self, taken: BootTime) -> Option<Timestamp> {
        if !self.is_set || taken.boot != self.boot {
            return None;
        }
        self.booted_at?.checked_add(std::time::Duration::from_millis(taken.uptime_ms)).ok()
    }
}

fn with_clock<T>(work: impl FnOnce(&mut Clock) -> T) -> T {
    let mut clock = CLOCK.lock().unwrap_or_else(PoisonError::into_inner);
    loop {
        let (before, now, after) = (uptime(), Timestamp::now(), uptime());
        // A pause between the two clocks would pass for a step, or spoil a correction.
        if after - before < SignedDuration::from_millis(2) {
            clock.look(now, after);
            return work(&mut clock);
        }
    }
}

fn uptime() -> SignedDuration {
    let time = clock_gettime(ClockId::Boottime);
    SignedDuration::new(time.tv_sec, time.tv_nsec as i32)
}

/// Where the kernel's is hidden, each process counts as a boot of its own.
fn boot_id() -> u64 {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let id = u128::from_str_radix(&id.trim().replace('-', ""), 16);
    id.map_or_else(|_| fastrand::u64(1..), |id| (id >> 64) as u64)
}

/// This moment, as a clock would show it that was unset until just now.
#[cfg(test)]
pub(crate) fn unset_now() -> Timestamp {
    let booted_at = Timestamp::constant(500_000_000, 0);
    with_clock(|clock| {
        if clock.stretches[0].booted_at != booted_at {
            let unset = Stretch { booted_at, from: SignedDuration::ZERO, until: None };
            clock.stretches.insert(0, unset);
        }
        booted_at + clock.uptime
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: Timestamp = Timestamp::constant(1_797_681_600, 0);

    fn seconds(count: i64) -> SignedDuration {
        SignedDuration::from_secs(count)
    }

    fn unset_clock(boot: u64) -> Clock {
        let mut clock = Clock::new(boot);
        clock.look(Timestamp::UNIX_EPOCH + seconds(20), seconds(20));
        clock
    }

    #[test]
    fn a_clock_is_set_from_2026_on() {
        assert!(is_set("2026-01-01T00:00:00Z".parse().unwrap()));
        assert!(!is_set("2025-12-31T23:59:59Z".parse().unwrap()));
    }

    #[test]
    fn a_time_is_corrected_by_all_the_steps_since() {
        let mut clock = unset_clock(7);
        let first = Timestamp::UNIX_EPOCH + seconds(25);
        let second: Timestamp = "2020-01-01T00:00:00Z".parse().unwrap();
        clock.look(second, seconds(30));
        assert_eq!(clock.correct(clock.boot_time(first)), None);
        clock.look(NOON, seconds(100));
        assert_eq!(clock.correct(clock.boot_time(first)), Some(NOON - seconds(75)));
        assert_eq!(clock.correct(clock.boot_time(second)), Some(NOON - seconds(70)));
    }

    #[test]
    fn a_time_is_known_by_each_correction_that_it_has_had() {
        let (mut clock, taken) = (unset_clock(7), Timestamp::UNIX_EPOCH + seconds(20));
        let mut versions = vec![taken];
        for (now, uptime) in [(NOON, 30), (NOON + seconds(15), 35)] {
            clock.look(now, seconds(uptime));
            versions.extend(clock.correct(clock.boot_time(taken)));
        }
        assert_eq!(versions, [taken, NOON - seconds(10), NOON]);
        assert_eq!(clock.versions(taken), versions);
    }

    #[test]
    fn a_restart_corrects_the_times_of_its_own_boot_only() {
        let held = unset_clock(7).boot_time(Timestamp::UNIX_EPOCH + seconds(20)).to_string();
        for (boot, expected) in [(7, Some(NOON - seconds(80))), (8, None)] {
            let mut clock = Clock::new(boot);
            clock.look(NOON, seconds(100));
            assert_eq!(clock.correct(BootTime::parse(&held).unwrap()), expected);
            assert_eq!(clock.boot_time(Timestamp::UNIX_EPOCH), BootTime::UNKNOWN);
        }
    }

    #[test]
    fn a_time_keeps_its_age_when_the_clock_steps_back() {
        let mut clock = Clock::new(7);
        clock.look(NOON, seconds(100));
        clock.look(NOON - seconds(3600), seconds(110));
        assert_eq!(clock.uptime_at(NOON + seconds(5)), Some(seconds(105)));
    }

    #[test]
    fn a_marked_record_is_corrected_and_text_cannot_pass_for_a_mark() {
        let taken = BootTime::of(unset_now()).unwrap();
        let record = |time: &str| format!(r#"{{"kind":"status","time":"{time}","online":true}}"#);
        let held = record("1970-01-01T00:00:20.000Z");
        let right = taken.corrected().unwrap();
        assert!(Timestamp::now().duration_since(right).abs() < seconds(60));
        let corrected = correct_record(taken.mark(&held).as_bytes());
        assert_eq!(corrected, Some(record(&format!("{right:.3}")).into_bytes()));
        assert_eq!(correct_record(BootTime::UNKNOWN.mark(&held).as_bytes()), None);
        assert_eq!(BootTime::unmark(&taken.mark("{}")), Some((taken, "{}".into())));
        assert_eq!(BootTime::unmark(&format!(r#"{{"a,\"clock_unset":"{taken}"}}"#)), None);
    }
}
