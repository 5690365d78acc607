//! A password from a file or the environment.

use std::path::Path;

use super::read_file;
use crate::document::{Node, Parsed};

pub fn from_file(node: &Node, folder: &Path) -> Parsed<String> {
    String::from_utf8(read_file(node, folder)?).map_err(|_| node.mistake("this file is not UTF-8"))
}

pub fn from_environment(node: &Node) -> Parsed<String> {
    std::env::var(node.name()?).map_err(|_| node.mistake("this environment variable is not set"))
}

/// Editors add a byte order mark or a line ending. Spaces may be meant.
pub fn checked(node: &Node, text: &str) -> Parsed<String> {
    match text.trim_start_matches('\u{FEFF}').trim_end_matches(['\r', '\n']) {
        "" => Err(node.mistake("the password in it is empty")),
        password if password.contains('\n') || password.len() > usize::from(u16::MAX) => {
            Err(node.mistake("expected the password alone in it, on one line"))
        }
        password => Ok(password.into()),
    }
}
