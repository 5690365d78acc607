//! A Modbus device at the level of its registers.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

type Table = BTreeMap<u16, u16>;
/// Decides a write of (function, address, value): `Ok(true)` stores it, `Err` is an exception code.
type WriteRule = fn(&mut Device, u8, u16, u16) -> Result<bool, u8>;

/// It refuses to read an address that is not in its tables.
#[derive(Clone)]
pub struct Device {
    pub holding: Table,
    /// Function 04 reads `holding` for as long as this is empty.
    pub input: Table,
    pub coils: Table,
    pub discrete: Table,
    pub functions: Vec<u8>,
    pub max_read: u16,
    pub max_write: u16,
    pub silent_on_error: bool,
    /// Unlisted addresses read as 0.
    pub lenient: bool,
    pub online: bool,
    /// Refuses everything with this exception code.
    pub refusing: Option<u8>,
    pub latency: Duration,
    pub write_rule: WriteRule,
    /// For a write rule's own use.
    pub memory: Option<u16>,
    /// Each from its function code on.
    pub requests: Vec<Vec<u8>>,
    pub refusals: usize,
    /// (function, address, value) of each write that it accepted.
    pub writes: Vec<(u8, u16, u16)>,
}

impl Default for Device {
    fn default() -> Self {
        Self {
            holding: Table::new(),
            input: Table::new(),
            coils: Table::new(),
            discrete: Table::new(),
            functions: vec![1, 2, 3, 4, 5, 6, 15, 16],
            max_read: 125,
            max_write: 123,
            silent_on_error: false,
            lenient: false,
            online: true,
            refusing: None,
            latency: Duration::ZERO,
            write_rule: |_, _, _, _| Ok(true),
            memory: None,
            requests: Vec::new(),
            refusals: 0,
            writes: Vec::new(),
        }
    }
}

pub fn zeros(runs: &[RangeInclusive<u16>]) -> Table {
    runs.iter().cloned().flatten().map(|address| (address, 0)).collect()
}

impl Device {
    /// Holding registers from `first` on.
    pub fn with(mut self, first: u16, words: &[u16]) -> Self {
        self.set(first, words);
        self
    }

    pub fn set(&mut self, first: u16, words: &[u16]) {
        self.holding.extend((first..=u16::MAX).zip(words.iter().copied()));
    }

    pub fn set_coils(&mut self, first: u16, bits: &[u16]) {
        self.coils.extend((first..=u16::MAX).zip(bits.iter().copied()));
    }

    /// The write requests that it has been sent, accepted or not.
    pub fn write_requests(&self) -> Vec<Vec<u8>> {
        self.requests
            .iter()
            .filter(|request| [5, 6, 15, 16].contains(&request[0]))
            .cloned()
            .collect()
    }

    /// The reply from its function code on, or `None` for silence.
    pub fn answer(&mut self, request: &[u8]) -> Option<Vec<u8>> {
        if !self.online {
            return None;
        }
        self.requests.push(request.into());
        match self.refusing.map_or_else(|| self.serve(request), Err) {
            Ok(data) => Some([&request[..1], &data].concat()),
            Err(code) => {
                self.refusals += 1;
                (!self.silent_on_error).then(|| vec![request[0] | 0x80, code])
            }
        }
    }

    fn serve(&mut self, request: &[u8]) -> Result<Vec<u8>, u8> {
        let word = |at: usize| u16::from_be_bytes([request[at], request[at + 1]]);
        let as_bytes =
            |words: Vec<u16>| words.into_iter().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
        let counted = |data: Vec<u8>| [vec![data.len() as u8], data].concat();
        let (function, address, count) = (request[0], word(1), word(3));
        let values = match function {
            _ if !self.functions.contains(&function) => return Err(1),
            1 | 2 => {
                let bits = self.read(
                    if function == 1 { &self.coils } else { &self.discrete },
                    address,
                    count,
                    2000,
                )?;
                let pack = |eight: &[u16]| {
                    eight.iter().enumerate().map(|(place, &bit)| (bit as u8) << place).sum()
                };
                return Ok(counted(bits.chunks(8).map(pack).collect()));
            }
            3 | 4 => {
                let table = if function == 4 && !self.input.is_empty() {
                    &self.input
                } else {
                    &self.holding
                };
                return Ok(counted(as_bytes(self.read(table, address, count, self.max_read)?)));
            }
            0x41 => {
                let groups = (0..usize::from(request[1])).map(|group| {
                    self.read(
                        &self.holding,
                        word(2 + 3 * group),
                        request[4 + 3 * group].into(),
                        125,
                    )
                });
                let words = groups.collect::<Result<Vec<_>, _>>()?.concat();
                return if request[1] > 8 || words.len() > 125 {
                    Err(3)
                } else {
                    Ok(as_bytes(words))
                };
            }
            5 if count == 0 || count == 0xFF00 => vec![count >> 15],
            6 => vec![count],
            15 => (0..usize::from(count))
                .map(|bit| u16::from(request[6 + bit / 8] >> (bit % 8) & 1))
                .collect(),
            16 if count <= self.max_write => {
                (0..usize::from(count)).map(|index| word(6 + 2 * index)).collect()
            }
            _ => return Err(3),
        };
        for (address, value) in (address..).zip(values) {
            if (self.write_rule)(self, function, address, value)? {
                let table = if function == 5 || function == 15 {
                    &mut self.coils
                } else {
                    &mut self.holding
                };
                *table.get_mut(&address).ok_or(2)? = value;
            }
            self.writes.push((function, address, value));
        }
        Ok(request[1..5].into())
    }

    fn read(&self, table: &Table, first: u16, count: u16, most: u16) -> Result<Vec<u16>, u8> {
        if count == 0 || count > most {
            return Err(3);
        }
        (first..=first + (count - 1))
            .map(|address| table.get(&address).copied().or(self.lenient.then_some(0)).ok_or(2))
            .collect()
    }
}
