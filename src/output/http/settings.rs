//! The `[output.http]` section of the config.

use std::env;
use std::fs::File;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use super::token::Token;
use crate::document::{Node, Parsed, Section};

const DEFAULT_PORT: u16 = 9502;
const TOKEN_KEYS: [&str; 3] = ["token", "token_file", "token_env"];
const LONGEST_TOKEN: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub(super) listen: SocketAddr,
    pub(super) token: Option<Token>,
}

impl Settings {
    /// `folder` is the config's, from which a relative `token_file` is found.
    pub fn read(node: &Node, folder: &Path) -> Parsed<Self> {
        let section = node.section(&["listen", "token", "token_file", "token_env"])?;
        Ok(Self {
            listen: section.optional("listen", read_address)?.unwrap_or(loopback(DEFAULT_PORT)),
            token: read_token(&section, folder)?,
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

fn read_token(section: &Section, folder: &Path) -> Parsed<Option<Token>> {
    let mut given = TOKEN_KEYS.iter().filter_map(|&key| Some((key, section.get(key)?)));
    let Some((key, node)) = given.next() else { return Ok(None) };
    if let Some((other, node)) = given.next() {
        return Err(node.mistake(format!("`{key}` and `{other}` are both given")).help("keep one"));
    }
    let text = match key {
        "token_file" => read_file(node, folder)?,
        "token_env" => read_variable(node)?,
        _ => node.string()?,
    };
    match text.trim_start_matches('\u{FEFF}').trim() {
        "" => Err(node.mistake("the token is empty")),
        token if token.len() > LONGEST_TOKEN => {
            Err(node.mistake(format!("the token is longer than {LONGEST_TOKEN} bytes")))
        }
        token if token.contains(char::is_control) => {
            Err(node.mistake("the token must be one line of text"))
        }
        token => Ok(Some(Token::new(token))),
    }
}

fn read_file(node: &Node, folder: &Path) -> Parsed<String> {
    let path = folder.join(node.name()?);
    let mut text = String::new();
    File::open(&path)
        .and_then(|file| file.take(4 * LONGEST_TOKEN as u64).read_to_string(&mut text))
        .map_err(|error| node.mistake(format!("cannot read {}: {error}", path.display())))?;
    Ok(text)
}

fn read_variable(node: &Node) -> Parsed<String> {
    let name = node.name()?;
    // The error itself is not shown, since it may quote the value.
    env::var(name).map_err(|_| {
        node.mistake(format!("the environment variable `{name}` is not set, or is not text"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::document::parse;

    fn read(text: &str) -> Result<Settings, String> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("secret"), "\u{FEFF}hunter2\r\n").unwrap();
        let node = parse("site.toml", text.as_bytes()).unwrap();
        Settings::read(&node, folder.path()).map_err(|mistake| mistake.to_string())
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
    fn a_token_comes_from_the_config_a_file_or_the_environment() {
        assert_eq!(read("token_file = 'secret'"), read("token = 'hunter2'"));
        assert_eq!(read("token_env = 'CARGO_PKG_NAME'"), read("token = 'pollgate'"));
        assert!(!format!("{:?}", read("token = 'hunter2'").unwrap()).contains("hunter2"));
    }

    #[test]
    fn mistakes_name_their_cause_and_never_the_token() {
        for (text, cause) in [
            ("listen = '127.0.0.1'", "not an IP address with a port"),
            ("listen = 70000", "not an IP address with a port"),
            ("token = ' '", "is empty"),
            ("token = \"hunter2\\nx\"", "one line"),
            ("token_file = 'absent'", "cannot read"),
            ("token_env = 'POLLGATE_NO_SUCH_VARIABLE'", "is not set"),
            ("token = 'hunter2'\ntoken_file = 'secret'", "both given"),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
    }
}
