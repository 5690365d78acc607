//! A word of flags as text or as a list: the names of the bits that are set.

use std::collections::BTreeMap;

use crate::model::Value;

const NONE: &str = "none";

#[derive(Clone, Debug, Default)]
pub(crate) struct BitNames {
    names: BTreeMap<u8, String>,
    pub as_list: bool,
}

impl BitNames {
    pub fn add(&mut self, bit: u8, name: &str) {
        self.names.insert(bit, name.into());
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub(super) fn decode(&self, field: u64) -> Value {
        let set: Vec<_> =
            (0..64).filter(|bit| field >> bit & 1 == 1).map(|bit| self.name(bit)).collect();
        if self.as_list {
            return Value::List(set.iter().map(|name| Value::text(name)).collect());
        }
        if set.is_empty() { Value::text(NONE) } else { Value::text(&set.join(", ")) }
    }

    pub(super) fn encode(&self, value: &Value) -> Result<u64, String> {
        let names: Vec<_> = match value {
            Value::List(names) => names.iter().map(Value::to_string).collect(),
            text => text.to_string().split(',').map(|name| name.trim().to_owned()).collect(),
        };
        let mut field = 0;
        for name in names.iter().filter(|&name| name != NONE) {
            let found = self.names.iter().find(|(_, known)| *known == name);
            field |= 1 << found.ok_or_else(|| format!("no bit is named `{name}`"))?.0;
        }
        Ok(field)
    }

    fn name(&self, bit: u8) -> String {
        self.names.get(&bit).cloned().unwrap_or_else(|| format!("bit {bit}"))
    }
}
