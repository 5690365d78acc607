//! A pseudo-terminal that stands in for a serial port.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use tokio::io::Join;
use tokio::net::unix::pipe::{Receiver, Sender};

pub(super) struct Pty {
    pub stream: Join<Receiver, Sender>,
    terminal: PathBuf,
    link: Option<PathBuf>,
    /// While no one holds the clients' end, every read of ours would fail.
    _held: File,
}

impl Pty {
    pub fn open() -> io::Result<Self> {
        let ours =
            posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC)?;
        grantpt(&ours)?;
        unlockpt(&ours)?;
        let terminal = PathBuf::from(ptsname_r(&ours)?);
        let mut options = File::options();
        let held =
            options.read(true).write(true).custom_flags(OFlag::O_NOCTTY.bits()).open(&terminal)?;
        let mut settings = tcgetattr(&held)?;
        cfmakeraw(&mut settings);
        tcsetattr(&held, SetArg::TCSANOW, &settings)?;
        let stream = tokio::io::join(
            Receiver::from_owned_fd_unchecked(ours.as_fd().try_clone_to_owned()?)?,
            Sender::from_owned_fd_unchecked(ours.as_fd().try_clone_to_owned()?)?,
        );
        Ok(Self { stream, terminal, link: None, _held: held })
    }

    /// Replaces a link that a killed simulator left behind, and nothing else.
    pub fn link_from(&mut self, link: &Path) -> io::Result<()> {
        let is_stale = |target: PathBuf| {
            target == self.terminal
                || (target.parent() == self.terminal.parent() && !target.exists())
        };
        if fs::read_link(link).is_ok_and(is_stale) {
            fs::remove_file(link)?;
        }
        symlink(&self.terminal, link)?;
        self.link = Some(std::path::absolute(link)?);
        Ok(())
    }

    pub fn path(&self) -> &Path {
        self.link.as_ref().unwrap_or(&self.terminal)
    }
}

impl Drop for Pty {
    fn drop(&mut self) {
        let is_ours = |link: &&PathBuf| fs::read_link(link).is_ok_and(|to| to == self.terminal);
        if let Some(link) = self.link.as_ref().filter(is_ours) {
            let _ = fs::remove_file(link);
        }
    }
}
