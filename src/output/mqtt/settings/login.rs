//! The user name, and the password from a file or the environment.

use std::path::Path;

use super::read_mqtt_text;
use crate::document::{Parsed, Section};
use crate::output::credentials::Secret;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Login {
    pub username: String,
    pub password: Option<Secret>,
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
        let password = Secret::read(section, "password", folder)?;
        Ok(Some(Self { username: username.into(), password }))
    }
}
