//! The queue's folder, with one file for each segment.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::Lane;
use super::record::Number;

/// The store shares the disk, and writes to devices are refused once that is full.
const RESERVE: u64 = 64 << 20;

/// Locked for as long as this is kept.
pub(super) struct Folder {
    pub path: PathBuf,
    handle: File,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        fs::create_dir_all(path)?;
        let handle = File::open(path)?;
        if let Err(TryLockError::WouldBlock) = handle.try_lock() {
            bail!("another pollgate is using it");
        }
        Ok(Self { path: path.into(), handle })
    }

    pub fn file(&self, lane: Lane, id: Number) -> PathBuf {
        self.path.join(format!("{}-{:012}.queue", lane.name(), id.0))
    }

    /// Oldest first within each lane.
    pub fn segments(&self) -> io::Result<Vec<(Lane, Number)>> {
        let identify = |path: &Path| {
            let (lane, id) = path.file_stem()?.to_str()?.split_once('-')?;
            let lane = Lane::ALL.into_iter().find(|known| known.name() == lane)?;
            let id = Number(id.parse().ok()?);
            (self.file(lane, id) == path).then_some((lane, id))
        };
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            found.extend(identify(&entry?.path()));
        }
        found.sort();
        Ok(found)
    }

    /// How many more bytes the queue may take. Negative once others have eaten into the reserve.
    pub fn room(&self) -> Option<i64> {
        let disk = rustix::fs::fstatvfs(&self.handle).ok().filter(|disk| disk.f_blocks > 0)?;
        let reserve = RESERVE.min(disk.f_blocks.saturating_mul(disk.f_frsize) / 10);
        disk.f_bavail.saturating_mul(disk.f_frsize).checked_signed_diff(reserve)
    }
}

/// Waits until the files would survive a power cut. One that is gone has been acknowledged.
pub(crate) fn sync(files: &[PathBuf]) -> io::Result<()> {
    let folder = files.first().and_then(|file| file.parent());
    for path in files.iter().map(PathBuf::as_path).chain(folder) {
        match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            file => file?.sync_all()?,
        }
    }
    Ok(())
}
