//! Keeps root from following a link that another user has laid.
//!
//! Root runs commands on folders that belong to the service's user. It stays root, since the
//! config and the serial port may be closed to that user.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, absolute};

use nix::fcntl::OFlag;
use nix::unistd::geteuid;

/// Whether this is root, and another user can change what the path names.
pub(crate) fn is_exposed(path: &Path) -> bool {
    let is_shared = |folder: Metadata| folder.uid() != 0 || folder.mode() & 0o022 != 0;
    geteuid().is_root() && folder_of(path).is_ok_and(is_shared)
}

/// Opens a file as `options` say, unless that would lead root astray.
pub(crate) fn open(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    check(path)?;
    if !is_exposed(path) {
        return options.open(path);
    }
    // The link may have been laid since the check.
    let file = options.custom_flags(OFlag::O_NOFOLLOW.bits()).open(path)?;
    check_file(path, &file.metadata()?)?;
    Ok(file)
}

/// Fails for root if the path is another user's link, or leads through one.
pub(crate) fn check(path: &Path) -> io::Result<()> {
    if !geteuid().is_root() {
        return Ok(());
    }
    for folder in absolute(path)?.ancestors().skip(1) {
        check_way(folder)?;
    }
    match path.symlink_metadata() {
        Ok(found) if is_exposed(path) => check_file(path, &found),
        _ => Ok(()),
    }
}

/// [`check`] for all that is in a folder, however deep.
pub(crate) fn check_all_in(folder: &Path) -> io::Result<()> {
    check(&folder.join("any"))?;
    // A folder that cannot be read is reported by whoever needs it.
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        check(&entry.path())?;
        if geteuid().is_root() && entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            check_all_in(&entry.path())?;
        }
    }
    Ok(())
}

/// A user's link to a folder may lead to what is that user's anyway.
fn check_way(folder: &Path) -> io::Result<()> {
    let Some(link) = folder.symlink_metadata().ok().filter(Metadata::is_symlink) else {
        return Ok(());
    };
    let user = if link.uid() == 0 { folder_of(folder)?.uid() } else { link.uid() };
    if user == 0 || folder.metadata().is_ok_and(|target| target.uid() == user) {
        return Ok(());
    }
    Err(refusal(folder))
}

fn check_file(path: &Path, found: &Metadata) -> io::Result<()> {
    let is_hard_link = found.is_file() && found.nlink() > 1;
    if found.is_symlink() || is_hard_link && found.uid() != folder_of(path)?.uid() {
        return Err(refusal(path));
    }
    Ok(())
}

fn folder_of(path: &Path) -> io::Result<Metadata> {
    let path = absolute(path)?;
    path.parent().unwrap_or(&path).metadata()
}

fn refusal(link: &Path) -> io::Error {
    io::Error::other(format!(
        "{} is a link that another user could have laid, and root does not follow it; remove it, or run this as that user",
        link.display()
    ))
}
