//! A file that only ever gains whole lines. Everything here may block.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

pub(super) struct LineFile {
    /// `None` is standard output.
    path: Option<PathBuf>,
    file: Option<File>,
}

impl LineFile {
    pub fn new(path: Option<PathBuf>) -> Self {
        Self { path, file: None }
    }

    /// After an error the file is opened anew for the next lines.
    pub fn append(&mut self, lines: &[u8], reopen: bool, durably: bool) -> io::Result<()> {
        let mut file = match (self.file.take().filter(|_| !reopen), &self.path) {
            (Some(file), _) => file,
            (None, Some(path)) => open(path)?,
            (None, None) => io::stdout().as_fd().try_clone_to_owned()?.into(),
        };
        let mut rest = lines;
        while !rest.is_empty() {
            match file.write(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => rest = &rest[written..],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                // Whoever shares a pipe or terminal with us may have made it non-blocking.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    std::thread::sleep(std::time::Duration::from_millis(10))
                }
                Err(error) => {
                    take_back_half_line(&file, &lines[..lines.len() - rest.len()]);
                    return Err(error);
                }
            }
        }
        if durably && file.metadata()?.is_file() {
            file.sync_data()?;
        }
        self.file = Some(file);
        Ok(())
    }
}

fn open(path: &Path) -> io::Result<File> {
    let mut file = File::options().create(true).append(true).open(path)?;
    // A power cut may have left half a line, which must not swallow the next one.
    let (mut last, length) = ([b'\n'], file.metadata()?.len());
    if length > 0
        && File::open(path).and_then(|file| file.read_exact_at(&mut last, length - 1)).is_ok()
        && last != [b'\n']
    {
        file.write_all(b"\n")?;
    }
    Ok(file)
}

fn take_back_half_line(file: &File, written: &[u8]) {
    let half = written.iter().rev().take_while(|&&byte| byte != b'\n').count() as u64;
    if let Some(length) = file
        .metadata()
        .ok()
        .filter(|metadata| metadata.is_file() && half > 0)
        .map(|metadata| metadata.len())
    {
        let _ = file.set_len(length.saturating_sub(half));
    }
}
