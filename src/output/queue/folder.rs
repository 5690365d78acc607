//! The queue's folder, with one file for each segment. Every call here may wait for the disk.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read as _, Write as _};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use jiff::Timestamp;
use rustix::io::Errno;

use super::header::Header;
use super::lane::{SegmentId, Series};
use super::record::{self, Number, PREAMBLE};
use super::segment::{Stretch, Write};
use super::storage::Read;
use crate::store::links;
use crate::store::room::Tenant;

const READ_AHEAD: u64 = 256 << 10;

/// Locked for as long as this is kept.
pub(super) struct Folder {
    path: PathBuf,
    handle: File,
}

impl Folder {
    pub fn open(path: &Path, waits_for_lock: bool) -> Result<Self> {
        create_folder(path)?;
        let handle = File::open(path)?;
        if let Err(TryLockError::WouldBlock) = handle.try_lock() {
            // A simulated machine has one thread, which the holder needs too.
            #[cfg(test)]
            let waits_for_lock = waits_for_lock && crate::seams::machine().is_none();
            if !waits_for_lock {
                bail!("another pollgate is using it, or this one from before a reload");
            }
            handle.lock()?;
        }
        Ok(Self { path: path.into(), handle })
    }

    pub fn file(&self, id: SegmentId) -> PathBuf {
        file(&self.path, id)
    }

    /// Oldest first within each series.
    pub fn segments(&self) -> io::Result<Vec<SegmentId>> {
        let identify = |path: &Path| {
            let (name, first) = path.file_stem()?.to_str()?.rsplit_once('-')?;
            let series = Series::ALL.into_iter().find(|known| known.name() == name)?;
            let id = SegmentId { series, first: Number(first.parse().ok()?) };
            (self.file(id) == path).then_some(id)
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
        Tenant::Queue.room(&self.handle)
    }

    /// Records go before the header that counts them, so a crash leaves no header that overstates.
    pub fn write(&self, write: &Write) -> io::Result<()> {
        #[cfg(test)]
        if !write.records.bytes.is_empty() && crate::seams::machine().is_some_and(|m| m.is_full()) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let path = self.file(write.id);
        // If someone has removed the file or its folder, the hole is found like any other damage.
        let open =
            || links::open(&path, File::options().write(true).create(true).truncate(write.is_new));
        let file = open().or_else(|_| create_folder(&self.path).and_then(|()| open()))?;
        if write.is_new {
            file.write_all_at(&Header::EMPTY.encode(), 0).inspect_err(|_| self.delete(write.id))?;
        }
        file.write_all_at(&write.records.bytes, write.records.offset)?;
        file.write_all_at(&write.header.encode(), 0)
    }

    /// The record at the offset, however long, and some of what follows. `None` if it is damaged.
    pub fn read(&self, read: &Read) -> io::Result<Option<Stretch>> {
        let attempt = || {
            let file = open_to_read(&self.file(read.id))?;
            let mut preamble = [0; PREAMBLE];
            file.read_exact_at(&mut preamble, read.offset)?;
            let first = record::claimed_length(&preamble).unwrap_or(0) as u64;
            let length = first.max(READ_AHEAD).min(read.end.saturating_sub(read.offset));
            let mut bytes = vec![0; length as usize];
            file.read_exact_at(&mut bytes, read.offset).map(|()| bytes)
        };
        match attempt() {
            Ok(bytes) if record::verify(&bytes).is_some() => {
                Ok(Some(Stretch { offset: read.offset, bytes }))
            }
            Err(error) if !is_damage(&error) => Err(error),
            _ => Ok(None),
        }
    }

    /// As much as can be read of the file's first bytes.
    pub fn read_up_to(&self, id: SegmentId, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match open_to_read(&self.file(id))
            .and_then(|file| file.take(length).read_to_end(&mut bytes))
        {
            Err(error) if !is_damage(&error) => Err(error),
            _ => Ok(bytes),
        }
    }

    pub fn truncate(&self, id: SegmentId, length: u64) -> io::Result<()> {
        links::open(&self.file(id), File::options().write(true))?.set_len(length)
    }

    /// If it fails, then at worst the file's records are sent again after a restart.
    pub fn delete(&self, id: SegmentId) {
        let _ = fs::remove_file(self.file(id));
    }

    /// Moves a damaged file out of the queue, and says what became of it.
    pub fn keep_damaged(&self, id: SegmentId) -> String {
        let (path, stamp) = (self.file(id), Timestamp::now().strftime("%Y%m%dT%H%M%S%.6f"));
        let kept = path.with_added_extension(format!("damaged-{stamp}"));
        match fs::rename(&path, &kept) {
            Ok(()) => format!("is kept as {}", kept.display()),
            Err(error) => format!("cannot be kept ({}: {error})", path.display()),
        }
    }

    pub fn read_side_file(&self, name: &str) -> Vec<u8> {
        let mut bytes = Vec::new();
        let read =
            open_to_read(&self.path.join(name)).and_then(|mut file| file.read_to_end(&mut bytes));
        read.map(|_| bytes).unwrap_or_default()
    }

    pub fn write_side_file(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let path = self.path.join(name);
        let draft = path.with_extension("new");
        links::open(&draft, File::options().write(true).create(true).truncate(true))?
            .write_all(bytes)?;
        fs::rename(draft, path)
    }
}

/// Waits until the files would survive a power cut. One that is gone has been acknowledged.
pub(super) fn sync(folder: &Path, files: &[SegmentId]) -> io::Result<()> {
    let paths = files.iter().map(|id| file(folder, *id));
    for path in paths.chain((!files.is_empty()).then(|| folder.into())) {
        match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            file => file?.sync_all()?,
        }
    }
    Ok(())
}

fn create_folder(path: &Path) -> io::Result<()> {
    links::check(&path.join("any"))?;
    fs::create_dir_all(path)
}

fn open_to_read(path: &Path) -> io::Result<File> {
    links::open(path, File::options().read(true))
}

fn file(folder: &Path, id: SegmentId) -> PathBuf {
    folder.join(format!("{}-{:012}.queue", id.series.name(), id.first.0))
}

/// As opposed to a shortage or a permission, which leave the file as good as it was.
fn is_damage(error: &io::Error) -> bool {
    !matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::ACCESS | Errno::PERM)
    )
}
