//! A read-only Modbus TCP server that answers from the last poll.
