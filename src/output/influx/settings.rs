//! `[output.influx]`.

use std::path::Path;

use super::url::Url;
use crate::document::{Node, Parsed, Section};
use crate::output::credentials::{Secret, TlsSettings};
use crate::output::size::Size;

const KEYS: &[&str] = &[
    "url",
    "token",
    "token_file",
    "token_env",
    "username",
    "password",
    "password_file",
    "password_env",
    "ca_file",
    "cert_file",
    "key_file",
    "queue_limit",
];

/// Five hours of a hundred 2 kB records a second.
const QUEUE_LIMIT: Size = Size(4_000_000_000);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub(super) url: Url,
    pub(super) tls: Option<TlsSettings>,
    pub(super) login: Option<Login>,
    pub(super) queue_limit: Size,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Login {
    Token(Secret),
    User { name: String, password: Secret },
}

impl Settings {
    pub fn read(node: &Node, folder: &Path) -> Parsed<Self> {
        let section = node.section(KEYS)?;
        let url = Url::read(section.require("url")?)?;
        let tls = if url.encrypted {
            Some(TlsSettings::read(&section, &url.host, folder)?)
        } else {
            section.forbid(&TlsSettings::KEYS, "needs an https:// URL")?;
            None
        };
        let read_limit = |node| Size::read(node, Size(10_000)..=Size(1_000_000_000_000));
        Ok(Self {
            login: Login::read(&section, &url, folder)?,
            queue_limit: section.optional("queue_limit", read_limit)?.unwrap_or(QUEUE_LIMIT),
            url,
            tls,
        })
    }
}

impl Login {
    fn read(section: &Section, url: &Url, folder: &Path) -> Parsed<Option<Self>> {
        for key in ["token", "password"] {
            if let Some(node) = section.get(key) {
                let mistake = node.mistake(format!("a {key} does not belong in the config"));
                return Err(mistake.help(format!("use `{key}_file` or `{key}_env`")));
            }
        }
        if let Some(login) = &url.login {
            let others = ["token_file", "token_env", "username", "password_file", "password_env"];
            section.forbid(&others, "cannot be used with a login in the URL")?;
            let (name, password) = login.split_once(':').unwrap_or((login, ""));
            return Ok(Some(Self::User {
                name: name.into(),
                password: Secret::password(password),
            }));
        }
        let Some(name) = section.optional("username", Node::name)? else {
            section.forbid(&["password_file", "password_env"], "needs a `username`")?;
            return Ok(Secret::read(section, "token", folder)?.map(Self::Token));
        };
        section.forbid(&["token_file", "token_env"], "cannot be used with `username`")?;
        let password = Secret::read(section, "password", folder)?.unwrap_or(Secret::password(""));
        Ok(Some(Self::User { name: name.into(), password }))
    }

    /// The token or the password, as it is now.
    pub fn load(&self) -> Parsed<String> {
        let (Self::Token(secret) | Self::User { password: secret, .. }) = self;
        secret.load()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::parse;

    fn read(text: &str) -> Result<Settings, String> {
        Settings::read(&parse("site.toml", text.as_bytes()).unwrap(), Path::new(""))
            .map_err(|mistake| mistake.one_line())
    }

    #[test]
    fn the_url_always_asks_for_nanoseconds_and_shows_no_secret() {
        for (written, port, target) in [
            ("http://h/write", 80, "/write?precision=ns"),
            ("HTTP://h:8086/write?precision=s&db=щ 1", 8086, "/write?db=%D1%89%201&precision=ns"),
            (
                "https://me:hunter2@[::1]/api/v2/write?org=o",
                443,
                "/api/v2/write?org=o&precision=ns",
            ),
            (
                "http://h/api/v3/write_lp?p=hunter2",
                80,
                "/api/v3/write_lp?p=hunter2&precision=nanosecond",
            ),
        ] {
            let settings = read(&format!("url = '{written}'")).unwrap();
            assert_eq!((settings.url.port, &*settings.url.target.to_string()), (port, target));
            assert!(!format!("{settings:?}").contains("hunter2"));
        }
    }

    #[test]
    fn mistakes_name_their_cause() {
        for (text, cause) in [
            ("url = 'h:8086'", "neither http:// nor https://"),
            ("url = 'http://h:8086'", "no path"),
            ("url = 'http://h:99999/write'", "from 1 to 65535"),
            ("url = 'http://me:12/3@h/write'", "no valid host"),
            ("url = 'http://h/write?p=a#b'", "%23"),
            ("url = 'http://h/write'\ntoken = 't'", "use `token_file` or `token_env`"),
            ("url = 'http://h/write'\nca_file = 'ca'", "needs an https:// URL"),
            ("url = 'http://h/write'\npassword_file = 'p'", "needs a `username`"),
            ("url = 'http://a:b@h/write'\ntoken_file = 't'", "a login in the URL"),
        ] {
            let mistake = read(text).unwrap_err();
            assert!(mistake.contains(cause), "{mistake}");
        }
    }
}
