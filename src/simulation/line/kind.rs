//! The kinds of link, and what sets each apart.

use fastrand::Rng;

use super::header::Header;
use crate::simulation::frame::Framing;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Serial,
    EchoingSerial,
    Tcp,
    Udp,
    /// A modem that dials in.
    Accepted,
}

#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub transport: Transport,
    pub framing: Framing,
    /// A server that remembers only the newest request, and gives each reply that one's
    /// transaction id and sender.
    pub follows_newest: bool,
    pub header: Header,
}

impl Kind {
    pub fn new(dice: &mut Rng) -> Self {
        use Framing::{Ascii, ModbusTcp, Rtu};
        use Transport::{Accepted, EchoingSerial, Serial, Tcp, Udp};
        let transport =
            dice.choice([Serial, EchoingSerial, Tcp, Tcp, Tcp, Tcp, Udp, Udp, Accepted, Accepted]);
        let transport = transport.unwrap();
        let framings: &[_] = match transport {
            Serial | EchoingSerial => &[Rtu, Rtu, Ascii],
            Tcp => &[Rtu, Ascii, ModbusTcp, ModbusTcp, ModbusTcp, ModbusTcp],
            Udp | Accepted => &[Rtu, Ascii, ModbusTcp, ModbusTcp],
        };
        let framing = *dice.choice(framings).unwrap();
        let has_senders = framing == ModbusTcp || transport == Udp;
        let header = Header::quirky(dice);
        // Such bytes cannot be told from the end of a reply that has a heartbeat inside.
        let is_beyond_limits = transport == Accepted && header.sends_strays();
        let is_quirky = framing == ModbusTcp && !is_beyond_limits && dice.bool();
        Self {
            transport,
            framing,
            follows_newest: has_senders && dice.u8(..3) == 0,
            header: if is_quirky { header } else { Header::default() },
        }
    }

    pub fn is_serial(self) -> bool {
        matches!(self.transport, Transport::Serial | Transport::EchoingSerial)
    }

    /// The gateway can go by the transaction id, if only to tell its own replies from a predecessor's.
    pub fn has_ids(self) -> bool {
        self.framing == Framing::ModbusTcp && !self.header.gives_up_id()
    }

    /// However late a reply is, its transaction id or its destination shows which request it is for.
    pub fn marks_replies(self) -> bool {
        !self.follows_newest && (self.has_ids() || self.transport == Transport::Udp)
    }

    pub fn config_lines(self, address: &str, baud: u64) -> String {
        let key = match (self.transport, self.framing) {
            (Transport::Serial | Transport::EchoingSerial, _) => "serial",
            (Transport::Tcp, Framing::Rtu) => "rtu_over_tcp",
            (Transport::Tcp, _) => "tcp",
            (Transport::Udp, _) => "udp",
            (Transport::Accepted, _) => "accept",
        };
        let framing = match self.framing {
            Framing::Rtu => format!("'rtu'\nbaud = {baud}"),
            Framing::Ascii => format!("'ascii'\nbaud = {baud}\ndata_bits = 7\nparity = 'even'"),
            Framing::ModbusTcp => format!("'tcp'\nquirks = {:?}", self.header.quirks()),
        };
        format!("{key} = '{address}'\nframing = {framing}\n")
    }
}
