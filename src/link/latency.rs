//! Keeps a USB adapter from holding back the bytes that it has received.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::sys::stat::{major, minor};

use super::sys;

/// Low latency sets an FTDI adapter's timer to 1 ms. Some sites set 2 by hand.
const SHORT_TIMER_MS: u32 = 2;

/// What the kernel tells of a port.
#[derive(Clone, Copy, Debug)]
enum Hardware {
    /// An FTDI adapter, which holds bytes back for up to this long.
    Timer {
        ms: u32,
    },
    /// It hands bytes on at once anyway.
    OnBoard,
    Unknown,
}

/// Returns a warning if it cannot be had, and that matters.
pub(super) fn ask_for_low(port: &impl AsRawFd, path: &Path) -> Option<String> {
    let refusal = sys::set_low_latency(port).err();
    warning(path, hardware(path), refusal)
}

fn hardware(path: &Path) -> Hardware {
    let Ok(device) = path.metadata().map(|file| file.rdev()) else { return Hardware::Unknown };
    let folder = PathBuf::from(format!("/sys/dev/char/{}:{}", major(device), minor(device)));
    let timer = fs::read_to_string(folder.join("device/latency_timer")).unwrap_or_default();
    match timer.trim().parse() {
        Ok(ms) => Hardware::Timer { ms },
        Err(_) if folder.join("uartclk").exists() => Hardware::OnBoard,
        Err(_) => Hardware::Unknown,
    }
}

fn warning(path: &Path, hardware: Hardware, refusal: Option<Errno>) -> Option<String> {
    let cost = match (hardware, refusal) {
        (Hardware::Timer { ms }, _) if ms > SHORT_TIMER_MS => format!(
            "its adapter adds up to {ms} ms to each exchange; set its `latency_timer` to 1 with a udev rule"
        ),
        (Hardware::Timer { .. } | Hardware::OnBoard, _) => return None,
        // A pseudo-terminal, or another driver that has no such setting.
        (Hardware::Unknown, None | Some(Errno::ENOTTY | Errno::EINVAL | Errno::ENOSYS)) => {
            return None;
        }
        (Hardware::Unknown, Some(_)) => "a USB adapter may add up to 16 ms to each exchange".into(),
    };
    let cause = refusal.map(|errno| format!(" ({})", errno.desc())).unwrap_or_default();
    Some(format!("cannot set low latency on {}{cause}, so {cost}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_delay_that_matters_is_warned_of() {
        let said = |hardware, refusal| warning("/dev/ttyUSB0".as_ref(), hardware, refusal);
        let ignored = said(Hardware::Timer { ms: 16 }, None).unwrap();
        assert!(ignored.contains("on /dev/ttyUSB0, so its adapter adds up to 16 ms"));
        let refused = said(Hardware::Unknown, Some(Errno::EPERM)).unwrap();
        assert!(refused.contains("(Operation not permitted), so a USB adapter may add"));
        assert_eq!(said(Hardware::Timer { ms: 1 }, Some(Errno::EPERM)), None);
        assert_eq!(said(Hardware::OnBoard, Some(Errno::EPERM)), None);
        assert_eq!(said(Hardware::Unknown, Some(Errno::ENOTTY)), None);
        assert_eq!(said(Hardware::Unknown, None), None);
    }
}
