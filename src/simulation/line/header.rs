//! How a Modbus TCP device gets the header wrong, and which `quirks` docs/links.md prescribes for it.

use fastrand::Rng;

use crate::simulation::frame::{Frame, Framing};

#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    id: Id,
    /// What it gives in place of the unit that was asked.
    unit: Option<u8>,
    protocol: u16,
    length: Length,
    trailer: Trailer,
    /// The config gives up fields that the device gets right.
    is_overconfigured: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Id {
    #[default]
    Right,
    Swapped,
    Zero,
    OneMore,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Length {
    #[default]
    Right,
    Zero,
    OfTheRequest,
    WithoutUnit,
    WithHeader,
    LittleEndian,
}

/// What follows the data.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Trailer {
    #[default]
    None,
    Counted(usize),
    Uncounted(usize),
    Checksum,
}

impl Header {
    pub fn quirky(dice: &mut Rng) -> Self {
        fn maybe<T: Default, const N: usize>(dice: &mut Rng, wrong: [T; N]) -> T {
            if dice.u8(..5) < 2 { dice.choice(wrong).unwrap() } else { T::default() }
        }
        use Length::{LittleEndian, OfTheRequest, WithHeader, WithoutUnit};
        let strays = dice.usize(1..=4);
        Self {
            id: maybe(dice, [Id::Swapped, Id::Zero, Id::Zero, Id::OneMore]),
            unit: maybe(dice, [0, 1, 1, 255].map(Some)),
            protocol: maybe(dice, [0, 0x0100]),
            length: maybe(
                dice,
                [Length::Zero, OfTheRequest, WithoutUnit, WithHeader, LittleEndian],
            ),
            trailer: maybe(
                dice,
                [Trailer::Counted(strays), Trailer::Uncounted(strays), Trailer::Checksum],
            ),
            is_overconfigured: dice.u8(..10) == 0,
        }
    }

    pub fn sends_strays(self) -> bool {
        matches!(self.trailer, Trailer::Counted(_) | Trailer::Uncounted(_))
    }

    pub fn gives_up_id(self) -> bool {
        self.is_overconfigured || matches!(self.id, Id::Zero | Id::OneMore)
    }

    pub fn quirks(self) -> Vec<&'static str> {
        let lacks_id = self.gives_up_id();
        let lacks_unit = self.unit == Some(1) || (lacks_id && self.unit.is_some());
        let is_exact = self.protocol == 0
            && self.length == Length::Right
            && matches!(self.trailer, Trailer::None | Trailer::Uncounted(_));
        let undercounts =
            matches!(self.length, Length::Zero | Length::OfTheRequest | Length::WithoutUnit);
        let lacks_length =
            (lacks_id && !is_exact) || (undercounts && self.trailer != Trailer::None);
        let all = [("transaction_id", lacks_id), ("unit_id", lacks_unit), ("length", lacks_length)];
        all.into_iter()
            .filter(|&(_, is)| is || self.is_overconfigured)
            .map(|(name, _)| name)
            .collect()
    }

    /// `request_len` counts from the function code.
    pub fn encode(self, reply: &Frame, request_len: usize, dice: &mut Rng) -> Vec<u8> {
        let unit = self.unit.unwrap_or(reply.unit);
        let mut body = Framing::Rtu.encode(&Frame { unit, pdu: reply.pdu.clone(), ..*reply });
        let mut counted = body.len();
        if self.trailer != Trailer::Checksum {
            counted -= 2;
            body.truncate(counted);
        }
        if let Trailer::Counted(strays) | Trailer::Uncounted(strays) = self.trailer {
            // Small ones look most like a header.
            body.extend((0..strays).map(|_| if dice.bool() { dice.u8(..5) } else { dice.u8(..) }));
        }
        let counted =
            if let Trailer::Counted(_) = self.trailer { body.len() } else { counted } as u16;
        let length = match self.length {
            Length::Right => counted,
            Length::Zero => 0,
            Length::OfTheRequest => 1 + request_len as u16,
            Length::WithoutUnit => counted - 1,
            Length::WithHeader => counted + 6,
            Length::LittleEndian => counted.swap_bytes(),
        };
        let id = match self.id {
            Id::Right => reply.transaction,
            Id::Swapped => reply.transaction.swap_bytes(),
            Id::Zero => 0,
            Id::OneMore => reply.transaction.wrapping_add(1),
        };
        [[id, self.protocol, length].map(u16::to_be_bytes).as_flattened(), &body].concat()
    }
}
