//! The profiles built into the binary.

use super::Profile;
use crate::document::{self, Mistake, Parsed};

/// The name and text of every file in `profiles/`.
const PROFILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/profiles.rs"));

pub(crate) fn builtin_names() -> impl Iterator<Item = &'static str> {
    PROFILES.iter().map(|(name, _)| *name)
}

/// The profile's own spelling of its name, and its file.
pub(crate) fn builtin_text(name: &str) -> Parsed<(&'static str, &'static str)> {
    let found = PROFILES.iter().copied().find(|(known, _)| known.eq_ignore_ascii_case(name));
    found.ok_or_else(|| {
        Mistake::new(format!("there is no built-in profile `{name}`"))
            .suggest(name, builtin_names())
    })
}

pub(crate) fn builtin(name: &str) -> Parsed<Profile> {
    let (name, text) = builtin_text(name)?;
    Profile::read(&document::parse(&format!("profiles/{name}.toml"), text.as_bytes())?)
}
