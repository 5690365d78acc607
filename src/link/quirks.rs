//! The fields of the Modbus TCP header that a device gets wrong.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Quirks {
    pub transaction_id: bool,
    pub unit_id: bool,
    pub length: bool,
}
