//! A word of flags as text: the names of the bits that are set.

use std::collections::BTreeMap;

const NONE: &str = "none";

#[derive(Clone, Debug, Default)]
pub(crate) struct BitNames(BTreeMap<u8, String>);

impl BitNames {
    pub fn add(&mut self, bit: u8, name: &str) {
        self.0.insert(bit, name.into());
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn decode(&self, field: u64) -> String {
        let set: Vec<_> =
            (0..64).filter(|bit| field >> bit & 1 == 1).map(|bit| self.name(bit)).collect();
        if set.is_empty() { NONE.into() } else { set.join(", ") }
    }

    pub(super) fn encode(&self, text: &str) -> Result<u64, String> {
        let mut field = 0;
        for name in text.split(',').map(str::trim).filter(|&name| name != NONE) {
            let found = self.0.iter().find(|(_, known)| *known == name);
            field |= 1 << found.ok_or_else(|| format!("no bit is named `{name}`"))?.0;
        }
        Ok(field)
    }

    fn name(&self, bit: u8) -> String {
        self.0.get(&bit).cloned().unwrap_or_else(|| format!("bit {bit}"))
    }
}
