//! Where the broker is.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use crate::document::{Mistake, Node, Parsed};

const EXAMPLES: &str = "write \"mqtt://host:1883\", or \"mqtts://host:8883\" for TLS";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Broker {
    pub host: String,
    pub port: u16,
    pub encrypted: bool,
}

impl Broker {
    pub(super) fn read(node: &Node) -> Parsed<Self> {
        let url = node.name()?.to_lowercase();
        let mistake = |message| node.mistake(message).help(EXAMPLES);
        if url.contains('@') {
            // A mistake with a place would quote its line, password and all.
            let message = format!("the URL at {} must not hold a login", node.place);
            return Err(Mistake::new(message)
                .help("use `username`, with `password_file` or `password_env`"));
        }
        let (encrypted, address) = match url.split_once("://") {
            Some(("mqtt" | "tcp", address)) => (false, address),
            Some(("mqtts" | "ssl" | "tls", address)) => (true, address),
            _ => return Err(mistake("this URL begins with neither mqtt:// nor mqtts://")),
        };
        let address = address.trim_end_matches('/');
        if address.contains('/') {
            return Err(node.mistake("the URL cannot have a path").help("set topics by `prefix`"));
        }
        let (host, port) = match address.rsplit_once(':') {
            Some((host, port)) if !address.ends_with(']') => (host, port.parse().unwrap_or(0)),
            _ => (address, if encrypted { 8883 } else { 1883 }),
        };
        if port == 0 {
            return Err(mistake("the port is not a number from 1 to 65535"));
        }
        let host = bare_host(host).ok_or_else(|| mistake("this URL has no valid host"))?;
        Ok(Self { host: host.into(), port, encrypted })
    }

    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }
}

fn bare_host(host: &str) -> Option<&str> {
    if let Some(bracketed) = host.strip_prefix('[') {
        return bracketed.strip_suffix(']').filter(|ip| ip.parse::<Ipv6Addr>().is_ok());
    }
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
    (!host.is_empty() && host.chars().all(is_allowed)).then_some(host)
}

impl fmt::Display for Broker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, encrypted } = self;
        let scheme = if *encrypted { "mqtts" } else { "mqtt" };
        if host.contains(':') {
            write!(f, "{scheme}://[{host}]:{port}")
        } else {
            write!(f, "{scheme}://{host}:{port}")
        }
    }
}
