//! The user name, and the password from a file or the environment.

use std::fmt;
use std::path::Path;

use super::{read_file, read_mqtt_text};
use crate::document::{Node, Parsed, Section};

#[derive(Clone, PartialEq)]
pub(crate) struct Login {
    pub username: String,
    /// Empty if there is none.
    pub password: String,
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Login").field("username", &self.username).finish_non_exhaustive()
    }
}

impl Login {
    pub(super) fn read(section: &Section, folder: &Path) -> Parsed<Option<Self>> {
        if let Some(node) = section.get("password") {
            let mistake = node.mistake("a password does not belong in the config");
            return Err(mistake.help("use `password_file` or `password_env`"));
        }
        let Some(username) = section.optional("username", read_mqtt_text)? else {
            section.forbid(&["password_file", "password_env"], "needs a `username`")?;
            return Ok(None);
        };
        let password = match section.get("password_file") {
            Some(node) => {
                section.forbid(&["password_env"], "cannot be used with `password_file`")?;
                checked(node, &from_file(node, folder)?)?
            }
            None => section
                .optional("password_env", |node| checked(node, &from_environment(node)?))?
                .unwrap_or_default(),
        };
        Ok(Some(Self { username: username.into(), password }))
    }
}

fn from_file(node: &Node, folder: &Path) -> Parsed<String> {
    String::from_utf8(read_file(node, folder)?).map_err(|_| node.mistake("this file is not UTF-8"))
}

fn from_environment(node: &Node) -> Parsed<String> {
    std::env::var(node.name()?).map_err(|_| node.mistake("this environment variable is not set"))
}

/// Editors add a byte order mark or a line ending. Spaces may be meant.
fn checked(node: &Node, text: &str) -> Parsed<String> {
    match text.trim_start_matches('\u{FEFF}').trim_end_matches(['\r', '\n']) {
        "" => Err(node.mistake("the password in it is empty")),
        password if password.contains('\n') || password.len() > usize::from(u16::MAX) => {
            Err(node.mistake("expected the password alone in it, on one line"))
        }
        password => Ok(password.into()),
    }
}
