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
    #[cfg(test)]
    tests::OPENED.with_borrow_mut(|opened| opened.extend(found.map(|(name, _)| name)));
    found.ok_or_else(|| {
        Mistake::new(format!("there is no built-in profile `{name}`"))
            .suggest(name, builtin_names())
    })
}

pub(crate) fn builtin(name: &str) -> Parsed<Profile> {
    let (name, text) = builtin_text(name)?;
    Profile::read(&document::parse(&format!("profiles/{name}.toml"), text.as_bytes())?)
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::path::Path;

    use crate::config::Config;
    use crate::document;

    thread_local! {
        /// The profiles whose text this thread has taken, without which none can be parsed.
        pub(super) static OPENED: RefCell<Vec<&'static str>> = const { RefCell::new(Vec::new()) };
    }

    #[test]
    fn a_config_parses_only_the_profiles_that_it_uses_and_each_once() {
        let mut text = "[[bus]]\nname = 'b'\ntcp = '127.0.0.1'\n".to_owned();
        for (unit, profile) in [(1, "eastron-sdm120"), (2, "abb-b2x"), (3, "eastron-sdm120")] {
            text += &format!("[[bus.device]]\nname = 'd{unit}'\nunit = {unit}\n");
            text += &format!("profile = '{profile}'\n");
        }
        let root = document::parse("site.toml", text.as_bytes()).unwrap();
        OPENED.take();
        Config::read(&root, Path::new("/site/site.toml"), true).unwrap();
        assert_eq!(OPENED.take(), ["eastron-sdm120", "abb-b2x"]);
    }
}
