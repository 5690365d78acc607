//! The state folder, which one gateway at a time may use.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use tracing::error;

use crate::store::links;

/// A lock on the folder itself, which the kernel releases however the process ends.
pub(super) struct StateLock(#[expect(dead_code, reason = "closing it releases the lock")] File);

impl StateLock {
    /// A folder that cannot be had is logged and gives no lock, since polling does not need it.
    pub fn take(folder: &Path) -> io::Result<Option<Self>> {
        links::check_all_in(folder)?;
        let opened = DirBuilder::new()
            .recursive(true)
            .mode(0o750)
            .create(folder)
            .and_then(|()| File::open(folder));
        let locked =
            opened.map_err(TryLockError::Error).and_then(|file| file.try_lock().map(|()| file));
        match locked {
            Ok(file) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Err(io::Error::new(
                io::ErrorKind::ResourceBusy,
                format!(
                    "another pollgate is already running on the state folder {}; stop it, or set another `state_dir`",
                    folder.display()
                ),
            )),
            Err(TryLockError::Error(cause)) => {
                error!(
                    "cannot use the state folder {}: {cause}; set `state_dir` to a folder that this user can write",
                    folder.display()
                );
                Ok(None)
            }
        }
    }
}
