//! The user name, and the password from a file or the environment.

use std::fmt;
use std::path::Path;

use super::read_mqtt_text;
use crate::document::{Node, Parsed, Section};
use crate::output::credentials::secret::{checked, from_environment, from_file};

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
