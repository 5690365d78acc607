//! Who gives way to whom on the state folder's disk.

use std::os::fd::AsFd;

use rustix::fs::fstatvfs;

/// What grows on the disk, in the order in which it gives way. The store comes after them all,
/// and may use the last byte, since writes to devices are refused without it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Tenant {
    JsonLines,
    History,
    Queue,
}

impl Tenant {
    /// What it leaves free for those after it, on a disk of this size.
    fn reserve(self, disk: u64) -> u64 {
        match self {
            Self::JsonLines => (disk / 4).min(256 << 20),
            Self::History => (disk / 6).min(128 << 20),
            Self::Queue => (disk / 10).min(64 << 20),
        }
    }

    /// How many more bytes it may take on the disk that holds this file or folder. Negative once
    /// others have eaten into its reserve, and `None` if the disk does not say.
    pub fn room(self, file: impl AsFd) -> Option<i64> {
        let disk = fstatvfs(file).ok().filter(|disk| disk.f_blocks > 0)?;
        let reserve = self.reserve(disk.f_blocks.saturating_mul(disk.f_frsize));
        disk.f_bavail.saturating_mul(disk.f_frsize).checked_signed_diff(reserve)
    }
}

/// Whether both draw on the same free space. Subvolumes do, though their device numbers differ.
pub(crate) fn share_a_disk(one: impl AsFd, other: impl AsFd) -> bool {
    match (fstatvfs(one), fstatvfs(other)) {
        (Ok(one), Ok(other)) => one.f_fsid == other.f_fsid || one.f_blocks == other.f_blocks,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_tenant_stops_well_before_the_next_on_any_disk() {
        for disk in (20..44).map(|power| 1 << power) {
            let [lines, history, queue] = [Tenant::JsonLines, Tenant::History, Tenant::Queue]
                .map(|tenant| tenant.reserve(disk));
            assert!(
                lines >= 2 * queue && lines > history / 3 * 4 && history > queue / 3 * 4,
                "{disk}"
            );
        }
    }
}
