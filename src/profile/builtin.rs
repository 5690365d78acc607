//! The profiles built into the binary.

use super::Profile;
use crate::document::{self, Mistake, Parsed};

/// The name and text of every file in `profiles/`.
const PROFILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/profiles.rs"));

pub(crate) fn builtin_names() -> impl Iterator<Item = &'static str> {
    PROFILES.iter().map(|(name, _)| *name)
}

pub(crate) fn builtin(name: &str) -> Parsed<Profile> {
    let found = PROFILES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    let (name, text) = found.ok_or_else(|| {
        Mistake::new(format!("there is no built-in profile `{name}`"))
            .suggest(name, builtin_names())
    })?;
    Profile::read(&document::parse(&format!("profiles/{name}.toml"), text.as_bytes())?)
}
