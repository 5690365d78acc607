//! The keys of a `[[bus]]` whose serial server or modem dials in.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use crate::document::{Mistake, Node, Parsed, Place, Section};
use crate::link::accept::{LONGEST_GREETING, Settings};

/// Beside `accept` itself.
pub(super) const KEYS: &[&str] =
    &["greeting", "greeting_hex", "heartbeat", "heartbeat_hex", "allow_from"];

/// `address` is the value of `accept`.
pub(super) fn read(section: &Section, address: &Node, connect_pause: Duration) -> Parsed<Settings> {
    Ok(Settings {
        listen: read_address(address)?,
        greeting: read_bytes(section, "greeting", "greeting_hex")?,
        heartbeat: read_bytes(section, "heartbeat", "heartbeat_hex")?,
        allow_from: section.optional("allow_from", read_networks)?.unwrap_or_default(),
        connect_pause,
    })
}

fn read_address(node: &Node) -> Parsed<SocketAddr> {
    let written = node.name()?;
    let address = written.to_lowercase().replacen("localhost:", "127.0.0.1:", 1).parse().ok();
    address.filter(|address: &SocketAddr| address.port() > 0).ok_or_else(|| {
        node.mistake(format!("`{written}` is not an IP address with a port from 1 to 65535"))
            .help("write where this machine listens, as in \"0.0.0.0:5020\" for all its addresses")
    })
}

fn read_bytes(section: &Section, text_key: &str, hex_key: &str) -> Parsed<Option<Vec<u8>>> {
    let (node, bytes) = match (section.get(text_key), section.get(hex_key)) {
        (None, None) => return Ok(None),
        (Some(text), None) => (text, text.text()?.into()),
        (None, Some(hex)) => (hex, read_hex(hex)?),
        (Some(_), Some(hex)) => {
            return Err(hex.mistake(format!("give `{text_key}` or `{hex_key}`, but not both")));
        }
    };
    if !(1..=LONGEST_GREETING).contains(&bytes.len()) {
        return Err(node.mistake(format!("a {text_key} has from 1 to {LONGEST_GREETING} bytes")));
    }
    Ok(Some(bytes))
}

fn read_hex(node: &Node) -> Parsed<Vec<u8>> {
    let not_hex = || node.mistake("expected pairs of hex digits, as in \"AA 55 00 2A\"");
    let mut bytes = Vec::new();
    for word in node.text()?.to_lowercase().split_whitespace() {
        for pair in word.strip_prefix("0x").unwrap_or(word).as_bytes().chunks(2) {
            let digit = |place: usize| char::from(*pair.get(place)?).to_digit(16);
            let (high, low) = digit(0).zip(digit(1)).ok_or_else(not_hex)?;
            bytes.push((high << 4 | low) as u8);
        }
    }
    Ok(bytes)
}

fn read_networks(list: &Node) -> Parsed<Vec<IpNet>> {
    if list.list().is_empty() {
        return Err(list.mistake("this would allow nobody").help("to allow all, leave it out"));
    }
    list.each(|node| {
        let written = node.name()?;
        let alone = written.parse().map(|address: IpAddr| address.to_canonical().into());
        alone.or_else(|_| written.parse().map(|net: IpNet| net.trunc())).map_err(|_| {
            node.mistake(format!("`{written}` is not an IP address or a network"))
                .help("write \"10.8.0.17\", or \"10.8.0.0/24\" for a network")
        })
    })
}

/// The buses that listen, so far.
#[derive(Default)]
pub(super) struct Listening(Vec<Claim>);

struct Claim {
    settings: Settings,
    place: Place,
}

impl Listening {
    /// Refuses a bus that could get another's modem. Returns a warning for each port, and for each
    /// bus that any caller could take over.
    pub fn claim(&mut self, settings: &Settings, node: &Node) -> Parsed<Option<Mistake>> {
        let listen = settings.listen;
        let mut is_warned_of = false;
        for Claim { settings: other, place } in &self.0 {
            if other.listen == listen && other.is_confusable_with(settings) {
                return Err(node
                    .mistake(format!("this bus cannot be told from the one at {place}"))
                    .help("give each bus on a port its own `greeting`, or its own addresses in `allow_from`"));
            }
            if other.listen != listen && overlap(other.listen, listen) {
                return Err(node
                    .mistake(format!("port {} is already used, at {place}", listen.port()))
                    .help("buses that share a port must write `accept` alike"));
            }
            is_warned_of |= other.listen == listen
                && (other.allow_from.is_empty() || !settings.allow_from.is_empty());
        }
        self.0.push(Claim { settings: settings.clone(), place: node.place.clone() });
        Ok((!is_warned_of).then(|| warning(settings, node)))
    }
}

/// Whether the kernel would refuse to listen on both.
fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let covers = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip().is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4())
    };
    one.port() == other.port() && (covers(one, other) || covers(other, one))
}

fn warning(settings: &Settings, node: &Node) -> Mistake {
    let (whence, help) = match settings.allow_from.is_empty() {
        true => ("", "narrow that with `allow_from`, and use a VPN or a private APN"),
        false => (" from an address in `allow_from`", "use a VPN or a private APN"),
    };
    node.mistake(format!(
        "whoever can connect to {}{whence} can pose as the device, since a greeting is no password",
        settings.listen
    ))
    .help(help)
}

#[cfg(test)]
mod tests {
    use crate::config::Config;
    use crate::document;
    use crate::link::Transport;

    /// Each text is the keys of a bus.
    fn load(buses: &[&str]) -> Result<Config, String> {
        let mut text = String::new();
        for (index, keys) in buses.iter().enumerate() {
            let accept = if keys.contains("accept") { "" } else { "accept = '0.0.0.0:5020'" };
            text += &format!(
                "[[bus]]\nname = 'b{index}'\n{accept}\n{keys}\n\
                 device = [{{ name = 'd{index}', profile = 'kr-102', unit = 1 }}]\n"
            );
        }
        let root = document::parse("site.toml", text.as_bytes()).unwrap();
        Config::read(&root, "/nonexistent/site.toml".as_ref(), false)
            .map_err(|mistake| mistake.one_line())
    }

    #[test]
    fn bytes_are_text_or_hex_and_callers_are_addresses_or_networks() {
        let keys =
            "greeting = ' 7 '\nheartbeat_hex = '0xAA55 fe'\nallow_from = ['10.8.0.9/24', '::1']";
        let Transport::Accept(read) = load(&[keys]).unwrap().buses.remove(0).endpoint.transport
        else {
            panic!("another transport")
        };
        assert_eq!(read.to_string(), "0.0.0.0:5020 with greeting = \" 7 \" from 10.8.0.0/24, ::1");
        assert_eq!(read.heartbeat, Some(vec![0xAA, 0x55, 0xFE]));
        assert!(read.allows([10, 8, 0, 200].into()) && !read.allows([10, 8, 1, 9].into()));
    }

    #[test]
    fn a_mistake_names_its_cause() {
        let cases: &[(&[&str], &str)] = &[
            (&["accept = 'modem.example:5020'"], "not an IP address with a port"),
            (&["accept = '0.0.0.0:0'"], "from 1 to 65535"),
            (&["greeting = ''"], "from 1 to 128 bytes"),
            (&["greeting_hex = 'AA 5'"], "pairs of hex digits"),
            (&["heartbeat_hex = 'щи'"], "pairs of hex digits"),
            (&["greeting = 'A'\ngreeting_hex = '41'"], "but not both"),
            (&["allow_from = []"], "would allow nobody"),
            (&["allow_from = '10.0.0.0/33'"], "not an IP address or a network"),
            (&["tcp = 'plc' # and no accept\ngreeting = 'A'"], "applies only to `accept`"),
            (&["greeting = 'A'", "greeting_hex = '41'"], "cannot be told from"),
            (&["greeting = 'A'", "allow_from = '10.0.0.1'"], "cannot be told from"),
            (&["allow_from = '10.0.0.0/8'", "allow_from = '10.0.0.1'"], "cannot be told from"),
            (&["greeting = 'A'", "accept = '127.0.0.1:5020'"], "write `accept` alike"),
        ];
        for (buses, cause) in cases {
            let mistake = load(buses).err().unwrap_or_default();
            assert!(mistake.contains(cause), "{buses:?}: {mistake}");
        }
    }

    #[test]
    fn buses_share_a_port_by_greeting_or_by_address_with_one_warning() {
        let by_address = ["allow_from = '10.0.0.1'", "allow_from = '10.0.0.2'"];
        for buses in [["greeting = 'A'", "greeting = 'AB'"], by_address] {
            let hints = load(&buses).unwrap().hints;
            assert_eq!(hints.iter().filter(|hint| hint.message().contains("can pose")).count(), 1);
        }
    }
}
