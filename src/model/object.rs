//! The members of a record, written one by one so that decimals stay exact.

use serde::Serialize;

use super::{Value, write_json_text};

/// A JSON object under construction, with its members in the order given.
#[derive(Clone, Debug, Default)]
pub(crate) struct JsonObject(Vec<u8>);

impl JsonObject {
    pub fn with(self, key: &str, member: impl Serialize) -> Self {
        self.with_json(key, &serde_json::to_string(&member).unwrap_or_else(|_| "null".into()))
    }

    pub fn with_value(self, key: &str, value: &Value) -> Self {
        self.with_json(key, &value.to_json())
    }

    pub fn with_json(mut self, key: &str, json: &str) -> Self {
        if !self.0.is_empty() {
            self.0.push(b',');
        }
        write_json_text(&mut self.0, key);
        self.0.push(b':');
        self.0.extend_from_slice(json.as_bytes());
        self
    }

    /// Takes in all members of another JSON object.
    pub fn with_members_of(mut self, object: &str) -> Self {
        if let [b'{', members @ .., b'}'] = object.as_bytes()
            && !members.is_empty()
        {
            if !self.0.is_empty() {
                self.0.push(b',');
            }
            self.0.extend_from_slice(members);
        }
        self
    }

    /// Adds its members to an object that has some already.
    pub(super) fn append_to(&self, out: &mut Vec<u8>) {
        out.push(b',');
        out.extend_from_slice(&self.0);
    }

    pub fn finish(self) -> String {
        format!("{{{}}}", String::from_utf8_lossy(&self.0))
    }
}
