//! Keeps root from following a link that another user has laid.
//!
//! Root runs commands on folders that belong to the service's user. It stays root, since the
//! config and the serial port may be closed to that user.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf, absolute};

use nix::fcntl::OFlag;
use nix::unistd::geteuid;

/// Linux gives up on a path that leads through more.
const MOST_LINKS: usize = 40;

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
    let mut path = absolute(path)?;
    for _ in 0..=MOST_LINKS {
        for link in links_on_the_way(path.parent().unwrap_or(&path)) {
            check_way(&link)?;
        }
        if is_exposed(&path) {
            return path.symlink_metadata().map_or(Ok(()), |found| check_file(&path, &found));
        }
        // A link here is root's own, but what it names may not be.
        let Some(target) = target_of(&path) else { break };
        path = target;
    }
    Ok(())
}

/// Each link that is followed to reach a folder, also those that only another link names.
fn links_on_the_way(folder: &Path) -> Vec<PathBuf> {
    let (mut ways, mut links) = (vec![folder.to_owned()], Vec::new());
    while let Some(way) = ways.pop().filter(|_| links.len() <= MOST_LINKS) {
        for step in way.ancestors() {
            if let Some(target) = target_of(step) {
                links.push(step.to_owned());
                ways.push(target);
            }
        }
    }
    links
}

/// `None` if it is no link.
fn target_of(link: &Path) -> Option<PathBuf> {
    let target = fs::read_link(link).ok()?;
    // Collecting drops a last slash, with which a further link would pass for its folder.
    Some(link.parent()?.canonicalize().ok()?.join(target).components().collect())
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
fn check_way(link: &Path) -> io::Result<()> {
    let owner = link.symlink_metadata()?.uid();
    let user = if owner == 0 { folder_of(link)?.uid() } else { owner };
    if user == 0 || link.metadata().is_ok_and(|target| target.uid() == user) {
        return Ok(());
    }
    Err(refusal(link))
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

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn the_links_behind_a_link_are_on_the_way_too() {
        let folder = tempfile::tempdir().unwrap();
        let at = |name: &str| folder.path().canonicalize().unwrap().join(name);
        fs::create_dir(at("disk")).unwrap();
        let links = [("state", "data/state/"), ("data", "disk"), ("disk/state", "/"), ("a", "a/a")];
        for (link, target) in links {
            symlink(target, at(link)).unwrap();
        }
        assert_eq!(links_on_the_way(&at("state/queue")), ["state", "data/state", "data"].map(at));
        assert!(links_on_the_way(&at("a")).len() > MOST_LINKS);
    }
}
