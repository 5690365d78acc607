//! The `[output.http]` section of the config.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use crate::document::{Node, Parsed};
use crate::output::credentials::Secret;

const DEFAULT_PORT: u16 = 9502;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub(super) listen: SocketAddr,
    pub(super) token: Option<Secret>,
}

impl Settings {
    /// `folder` is the config's, from which a relative `token_file` is found.
    pub fn read(node: &Node, folder: &Path) -> Parsed<Self> {
        let section = node.section(&["listen", "token", "token_file", "token_env"])?;
        Ok(Self {
            listen: section.optional("listen", read_address)?.unwrap_or(loopback(DEFAULT_PORT)),
            token: Secret::read(&section, "token", folder)?,
        })
    }

    pub fn warning(&self) -> Option<String> {
        let exposed = self.token.is_none() && !self.listen.ip().to_canonical().is_loopback();
        exposed.then(|| {
            format!(
                "the HTTP output listens on {} without a token, so anyone on the network can read every value; set `token_file`, or listen on 127.0.0.1",
                self.listen
            )
        })
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn read_address(node: &Node) -> Parsed<SocketAddr> {
    let written = node.name()?.to_lowercase();
    let port = written.strip_prefix("localhost:").unwrap_or(&written);
    written.parse().or_else(|_| port.parse().map(loopback)).map_err(|_| {
        node.mistake(format!("`{written}` is not an IP address with a port"))
            .help("write \"127.0.0.1:9502\" for this machine, or \"0.0.0.0:9502\" for the network")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::parse;

    fn read(text: &str) -> Result<Settings, String> {
        let node = parse("site.toml", text.as_bytes()).unwrap();
        Settings::read(&node, Path::new("")).map_err(|mistake| mistake.to_string())
    }

    #[test]
    fn an_address_without_a_host_is_on_loopback() {
        for text in ["", "listen = 9502", "listen = 'LocalHost:9502'"] {
            assert_eq!(read(text).unwrap().listen.to_string(), "127.0.0.1:9502");
        }
    }

    #[test]
    fn only_listening_beyond_loopback_without_a_token_is_warned_of() {
        let warning = |text| read(text).unwrap().warning();
        assert!(warning("listen = '0.0.0.0:80'").unwrap().contains("0.0.0.0:80 without a token"));
        assert!(warning("listen = '[::]:80'").is_some());
        assert_eq!(warning("listen = '[::1]:80'"), None);
        assert_eq!(warning("listen = '0.0.0.0:80'\ntoken = 'hunter2'"), None);
    }

    #[test]
    fn a_token_comes_from_the_config_or_the_environment() {
        assert_eq!(read("token_env = 'CARGO_PKG_NAME'"), read("token = 'pollgate'"));
        assert!(!format!("{:?}", read("token = 'hunter2'").unwrap()).contains("hunter2"));
    }

    #[test]
    fn a_token_file_may_come_later_and_a_reload_notices_a_new_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("secret");
        let read = || read(&format!("token_file = {path:?}")).unwrap().token.unwrap();
        let early = read();
        assert!(early.load().unwrap_err().one_line().contains("cannot read"));
        std::fs::write(&path, "\u{FEFF}hunter2 \r\n").unwrap();
        assert_eq!(early.load().unwrap(), "hunter2");
        let first = read();
        assert_eq!(first, read());
        std::fs::write(&path, "other").unwrap();
        assert_ne!(first, read());
        // The file is as it was when `early` was read, but `early` has loaded a token since.
        std::fs::remove_file(&path).unwrap();
        assert_ne!(early, read());
    }

    #[test]
    fn mistakes_name_their_cause_and_never_the_token() {
        for (text, cause) in [
            ("listen = '127.0.0.1'", "not an IP address with a port"),
            ("listen = 70000", "not an IP address with a port"),
            ("token = ' '", "is empty"),
            ("token = \"hunter2\\nx\"", "one line"),
            ("token_env = 'POLLGATE_NO_SUCH_VARIABLE'", "is not set"),
            ("token = 'hunter2'\ntoken_file = 'secret'", "both given"),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
    }
}
