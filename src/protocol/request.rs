//! Requests as bytes, and the check of a reply against its request.

use std::fmt;
use std::sync::Arc;

use super::{Failure, Identity};
use crate::model::{Block, Exception, Span, Table};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Read(Span),
    /// Several runs of holding registers. The reply has no byte count.
    Scatter {
        function: u8,
        spans: Arc<[Span]>,
    },
    /// Function 05 or 06.
    WriteOne {
        table: Table,
        address: u16,
        word: u16,
    },
    /// Function 0F or 10.
    WriteMany(Block),
    Identity(Identity),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Reply {
    /// One block for each span asked for; none for a write. An identity has no addresses, and
    /// comes as one block with a word for each byte after the function code.
    Done(Vec<Block>),
    Refused(Exception),
}

impl Request {
    /// Bytes of a refusal from the function code on.
    pub const REFUSAL_LEN: usize = 2;
    pub const LONGEST_REPLY: usize = 253;

    pub fn function(&self) -> u8 {
        match self {
            Self::Read(span) => span.table.read_function(),
            Self::Scatter { function, .. } => *function,
            Self::WriteOne { table: Table::Coil, .. } => 0x05,
            Self::WriteOne { .. } => 0x06,
            Self::WriteMany(Block { span: Span { table: Table::Coil, .. }, .. }) => 0x0F,
            Self::WriteMany(_) => 0x10,
            Self::Identity(identity) => identity.function(),
        }
    }

    pub fn is_write(&self) -> bool {
        matches!(self, Self::WriteOne { .. } | Self::WriteMany(_))
    }

    /// Whether this is the function of one that asks a unit what it is.
    pub fn is_identity(function: u8) -> bool {
        matches!(function, 0x11 | 0x2B)
    }

    /// What it reads.
    pub fn spans(&self) -> &[Span] {
        match self {
            Self::Read(span) => std::slice::from_ref(span),
            Self::Scatter { spans, .. } => spans,
            Self::WriteOne { .. } | Self::WriteMany(_) | Self::Identity(_) => &[],
        }
    }

    /// The addresses that it changes.
    pub fn written(&self) -> Option<Span> {
        match self {
            &Self::WriteOne { table, address, .. } => Some(Span::new(table, address, 1)),
            Self::WriteMany(block) => Some(block.span),
            Self::Read(_) | Self::Scatter { .. } | Self::Identity(_) => None,
        }
    }

    /// Appends the function code and the data.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let words = |out: &mut Vec<u8>, words: &[u16]| {
            out.extend(words.iter().flat_map(|word| word.to_be_bytes()))
        };
        out.push(self.function());
        match self {
            Self::Identity(identity) => out.extend(identity.data()),
            Self::Read(span) => words(out, &[span.start, span.count]),
            Self::Scatter { spans, .. } => {
                out.push(spans.len() as u8);
                for span in spans.iter() {
                    words(out, &[span.start]);
                    out.push(span.count as u8);
                }
            }
            Self::WriteOne { table: Table::Coil, address, word } => {
                words(out, &[*address, if *word == 0 { 0 } else { 0xFF00 }]);
            }
            Self::WriteOne { address, word, .. } => words(out, &[*address, *word]),
            Self::WriteMany(Block { span, words: data }) => {
                words(out, &[span.start, span.count]);
                out.push(span.table.bytes(span.count) as u8);
                if span.table.holds_bits() {
                    let pack = |bits: &[u16]| {
                        bits.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit != 0))
                    };
                    out.extend(data.chunks(8).map(pack));
                } else {
                    words(out, data);
                }
            }
        }
    }

    /// Bytes from the function code on.
    pub fn len(&self) -> usize {
        match self {
            Self::Read(_) | Self::WriteOne { .. } => 5,
            Self::Scatter { spans, .. } => 2 + 3 * spans.len(),
            Self::Identity(identity) => 1 + identity.data().len(),
            Self::WriteMany(block) => 6 + block.span.table.bytes(block.span.count),
        }
    }

    /// Bytes of the reply from the function code on, unless it is a refusal. For an identity, the
    /// most that there can be.
    pub fn reply_len(&self) -> usize {
        let data: usize = self.spans().iter().map(|span| span.table.bytes(span.count)).sum();
        match self {
            Self::Read(_) => 2 + data,
            Self::Scatter { .. } => 1 + data,
            Self::WriteOne { .. } | Self::WriteMany(_) => 5,
            Self::Identity(_) => Self::LONGEST_REPLY,
        }
    }

    /// The same, for the reply that `begun` is the start of.
    pub fn len_of_reply(&self, begun: &[u8]) -> usize {
        match self {
            Self::Identity(identity) => {
                identity.stated_len(begun).unwrap_or(usize::MAX).min(Self::LONGEST_REPLY)
            }
            _ => self.reply_len(),
        }
    }

    /// The length of its reply or refusal, if one can begin with these two bytes or more.
    pub fn len_if_answered_by(&self, begun: &[u8]) -> Option<usize> {
        match *begun {
            [function, ..] if function == self.function() | 0x80 => Some(Self::REFUSAL_LEN),
            [function, ..] if function != self.function() => None,
            [_, count, ..] if matches!(self, Self::Read(_)) => {
                Some(self.reply_len()).filter(|&len| len == 2 + usize::from(count))
            }
            _ => Some(self.len_of_reply(begun)),
        }
    }

    /// The replies to the two could be taken for each other.
    pub fn resembles(&self, other: &Self) -> bool {
        // Without a byte count, only the checksum would tell two lengths apart.
        let has_no_count = matches!(self, Self::Scatter { .. });
        self.function() == other.function()
            && (has_no_count || self.reply_len() == other.reply_len())
    }

    /// What shows that `reply` does not answer this request. It begins with the function code.
    pub fn mismatch(&self, reply: &[u8]) -> Option<&'static str> {
        match *reply {
            [function, _] if function == self.function() | 0x80 => return None,
            [function, ..] if function != self.function() => return Some("another function"),
            _ if reply.len() != self.len_of_reply(reply) => return Some("the wrong length"),
            _ => {}
        }
        match self {
            Self::Read(_) => {
                (usize::from(reply[1]) != reply.len() - 2).then_some("the wrong count")
            }
            Self::Scatter { .. } => None,
            Self::Identity(identity) => identity.mismatch(reply),
            Self::WriteOne { .. } | Self::WriteMany(_) => {
                let mut sent = Vec::new();
                self.encode(&mut sent);
                (!sent.starts_with(reply)).then_some("another address or value")
            }
        }
    }

    /// Accepts only what answers exactly this request.
    pub fn check(&self, reply: &[u8]) -> Result<Reply, Failure> {
        if let Some(what) = self.mismatch(reply) {
            return Err(Failure::Mismatch(what));
        }
        if reply[0] & 0x80 != 0 {
            return Failure::from_gateway(reply)
                .map_or(Ok(Reply::Refused(Exception(reply[1]))), Err);
        }
        let data = match self {
            Self::Read(_) => &reply[2..],
            Self::Scatter { .. } => &reply[1..],
            Self::Identity(_) => {
                let words: Vec<_> = reply[1..].iter().copied().map(u16::from).collect();
                let span = Span::new(Table::Input, 0, words.len() as u16);
                return Ok(Reply::Done(vec![Block { span, words }]));
            }
            Self::WriteOne { .. } | Self::WriteMany(_) => &[],
        };
        Ok(Reply::Done(unpack(self.spans(), data)))
    }
}

fn unpack(spans: &[Span], mut data: &[u8]) -> Vec<Block> {
    let block = |&span: &Span| {
        let bytes = data.split_off(..span.table.bytes(span.count)).unwrap_or_default();
        let words = if span.table.holds_bits() {
            (0..usize::from(span.count))
                .map(|bit| u16::from(bytes[bit / 8] >> (bit % 8) & 1))
                .collect()
        } else {
            bytes.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair)).collect()
        };
        Block { span, words }
    };
    spans.iter().map(block).collect()
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WriteOne { table, address, .. } => {
                write!(f, "write {}", Span::new(*table, *address, 1))
            }
            Self::Identity(_) => f.write_str("read identity"),
            Self::WriteMany(block) => write!(f, "write {}", block.span),
            Self::Read(_) | Self::Scatter { .. } => {
                let spans: Vec<_> = self.spans().iter().map(Span::to_string).collect();
                write!(f, "read {}", spans.join(", ").replace(", holding", ","))
            }
        }
    }
}
