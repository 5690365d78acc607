//! The write URL.

use std::fmt;
use std::net::IpAddr;

use hyper::Uri;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::document::{Node, Parsed};

const UNSENDABLE: &AsciiSet = &CONTROLS.add(b' ');
const EXAMPLE: &str = "write the whole URL, as in \"http://127.0.0.1:8086/write?db=site\"";

/// It displays without its login, path and query, which may hold secrets.
#[derive(Clone, PartialEq)]
pub(super) struct Url {
    pub encrypted: bool,
    pub host: String,
    pub port: u16,
    /// For the `Host` header.
    pub authority: String,
    /// The path and the query, which asks for nanoseconds.
    pub target: Uri,
    /// `user:password`, from before the `@`.
    pub login: Option<String>,
    /// As written after `p=`.
    pub query_password: Option<String>,
}

impl Url {
    pub fn read(node: &Node) -> Parsed<Self> {
        let mistake = |message| node.mistake(message).help(EXAMPLE);
        let written = node.name()?;
        if written.contains('#') {
            return Err(node.mistake("a URL would end at its `#`").help("write %23 instead"));
        }
        let written = utf8_percent_encode(written, UNSENDABLE).to_string();
        let uri: Uri = written.parse().map_err(|_| mistake("this is not a URL"))?;
        let (encrypted, usual_port) = match uri.scheme_str() {
            Some("http") => (false, 80),
            Some("https") => (true, 443),
            _ => return Err(mistake("this URL begins with neither http:// nor https://")),
        };
        let authority = uri.authority().map_or("", |authority| authority.as_str());
        let (login, authority) = match authority.rsplit_once('@') {
            Some((login, rest)) => (Some(percent_decode_str(login).decode_utf8_lossy()), rest),
            None => (None, authority),
        };
        let host = uri.host().unwrap_or_default();
        // A `/` in a password ends the authority early, and would make a host of the user's name.
        if host.is_empty() || uri.path().contains('@') {
            return Err(mistake("this URL has no valid host"));
        }
        let port = if authority == host { Some(usual_port) } else { uri.port_u16() };
        let Some(port @ 1..) = port else {
            return Err(mistake("the port is not a number from 1 to 65535"));
        };
        if uri.path() == "/" {
            return Err(mistake("this URL has no path"));
        }
        let mut query: Vec<_> = uri.query().unwrap_or_default().split('&').collect();
        // Times are queued in nanoseconds, whatever the URL said then or says now.
        query.retain(|pair| !pair.is_empty() && !pair.starts_with("precision="));
        query.push(if is_version_3(&uri) { "precision=nanosecond" } else { "precision=ns" });
        let target = format!("{}?{}", uri.path(), query.join("&"));
        Ok(Self {
            encrypted,
            host: host.trim_matches(['[', ']']).to_lowercase(),
            port,
            authority: authority.into(),
            target: target.parse().map_err(|_| mistake("this is not a URL"))?,
            login: login.map(String::from),
            query_password: query.iter().find_map(|pair| pair.strip_prefix("p=")).map(String::from),
        })
    }

    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }

    /// The word before a token in the `Authorization` header.
    pub fn token_scheme(&self) -> &'static str {
        if is_version_3(&self.target) { "Bearer" } else { "Token" }
    }
}

fn is_version_3(uri: &Uri) -> bool {
    uri.path().ends_with("/api/v3/write_lp")
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.encrypted { "https" } else { "http" }, self.authority)
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
