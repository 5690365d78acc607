//! The secrets and certificates with which an output reaches its server.
//!
//! Files are loaded each time that the output connects, so one that is missing stops nothing else.
#![allow(dead_code)]

mod advice;
mod eager;
mod file;
pub(super) mod secret;
mod source;
mod tls;

use std::fs::File;
use std::io::Read;
use std::path::Path;

pub(super) use eager::Tls;
pub(super) use source::Secret;
#[allow(unused_imports)]
pub(super) use {
    advice::explain,
    tls::{Connector, TlsSettings},
};

use crate::document::{Node, Parsed};

const LARGEST_FILE: u64 = 4 << 20;

fn read_file(node: &Node, folder: &Path) -> Parsed<Vec<u8>> {
    let path = folder.join(node.name()?);
    let mut bytes = Vec::new();
    File::open(&path)
        .and_then(|file| file.take(LARGEST_FILE).read_to_end(&mut bytes))
        .map_err(|error| node.mistake(format!("cannot read {}: {error}", path.display())))?;
    Ok(bytes)
}
