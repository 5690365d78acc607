//! A file that the config names, and that may not be there yet.

use std::fs::OpenOptions;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::OFlag;

use crate::document::{Digest, Mistake, Node, Parsed, Place};
use crate::model::Shared;

const LARGEST_FILE: u64 = 4 << 20;

/// Where in the config a setting stands. Moving it to another line changes nothing.
#[derive(Clone, Debug)]
pub(super) struct Origin(pub Place);

impl PartialEq for Origin {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// What a file held when it was last read, for the config or by the output. Copies share it, so a
/// reload compares the file with what the output really uses.
#[derive(Clone, Debug)]
struct LastRead(Arc<Shared<Option<Digest>>>);

impl LastRead {
    fn digest(&self) -> Option<Digest> {
        *self.0.lock()
    }
}

impl PartialEq for LastRead {
    fn eq(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NamedFile {
    path: PathBuf,
    origin: Origin,
    last_read: LastRead,
}

impl NamedFile {
    pub(super) fn read(node: &Node, folder: &Path) -> Parsed<Self> {
        let path = folder.join(node.name()?);
        let last_read = LastRead(Arc::new(Shared::new(contents(&path).ok().map(Digest::of))));
        Ok(Self { path, origin: Origin(node.place.clone()), last_read })
    }

    /// The error names the key and not the path, which may be a secret put in the wrong place.
    pub(super) fn load(&self) -> Parsed<Vec<u8>> {
        let contents = contents(&self.path);
        *self.last_read.0.lock() = contents.as_ref().ok().map(Digest::of);
        contents.map_err(|error| self.mistake(format!("cannot read this file: {error}")))
    }

    pub(super) fn mistake(&self, message: impl Into<String>) -> Mistake {
        self.origin.0.mistake(message)
    }
}

fn contents(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe that has no writer would wait for ever.
    let file = OpenOptions::new().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
    let mut bytes = Vec::new();
    file.take(LARGEST_FILE).read_to_end(&mut bytes)?;
    Ok(bytes)
}
