//! A file that only ever gains whole lines. Everything here may block.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::store::links;
use crate::store::room::{Tenant, share_a_disk};

pub(super) struct LineFile {
    /// `None` is standard output.
    path: Option<PathBuf>,
    state_dir: PathBuf,
    file: Option<OpenFile>,
}

struct OpenFile {
    file: File,
    is_regular: bool,
    /// It is on the state folder's disk.
    gives_way: bool,
}

impl LineFile {
    pub fn new(path: Option<PathBuf>, state_dir: PathBuf) -> Self {
        Self { path, state_dir, file: None }
    }

    /// A regular file gains all the lines or none. After an error it is opened anew.
    pub fn append(&mut self, lines: &[u8], reopen: bool, durably: bool) -> io::Result<()> {
        let mut open = match self.file.take().filter(|_| !reopen) {
            Some(open) => open,
            None => self.open()?,
        };
        let is_too_little = |room| room < lines.len() as i64;
        if open.gives_way && Tenant::JsonLines.room(&open.file).is_some_and(is_too_little) {
            let cause = "the disk is nearly full, and the rest is kept for queues and the store";
            return Err(io::Error::new(io::ErrorKind::StorageFull, cause));
        }
        let mut rest = lines;
        if let Err(error) = open.write(&mut rest, durably) {
            open.take_back(lines.len() - rest.len());
            return Err(error);
        }
        self.file = Some(open);
        Ok(())
    }

    fn open(&self) -> io::Result<OpenFile> {
        let file = match &self.path {
            Some(path) => open(path)?,
            None => io::stdout().as_fd().try_clone_to_owned()?.into(),
        };
        let is_regular = file.metadata()?.is_file();
        let gives_way =
            is_regular && File::open(&self.state_dir).is_ok_and(|state| share_a_disk(&file, state));
        Ok(OpenFile { file, is_regular, gives_way })
    }
}

impl OpenFile {
    fn write(&mut self, rest: &mut &[u8], durably: bool) -> io::Result<()> {
        while !rest.is_empty() {
            match self.file.write(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => *rest = &rest[written..],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                // Whoever shares a pipe or terminal with us may have made it non-blocking.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    std::thread::sleep(std::time::Duration::from_millis(10))
                }
                Err(error) => return Err(error),
            }
        }
        if durably && self.is_regular { self.file.sync_data() } else { Ok(()) }
    }

    /// Whole lines too, since the events among them will come again.
    fn take_back(&mut self, written: usize) {
        if self.is_regular
            && written > 0
            && let Ok(metadata) = self.file.metadata()
        {
            let _ = self.file.set_len(metadata.len().saturating_sub(written as u64));
            // Standard output may not be in append mode.
            let _ = self.file.seek(SeekFrom::End(0));
        }
    }
}

fn open(path: &Path) -> io::Result<File> {
    let mut file = links::open(path, File::options().create(true).append(true))?;
    // A power cut may have left half a line, which must not swallow the next one.
    let (mut last, length) = ([b'\n'], file.metadata()?.len());
    if length > 0
        && links::open(path, File::options().read(true))
            .and_then(|file| file.read_exact_at(&mut last, length - 1))
            .is_ok()
        && last != [b'\n']
    {
        file.write_all(b"\n")?;
    }
    Ok(file)
}
