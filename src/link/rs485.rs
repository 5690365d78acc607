//! The kernel's control of an RS485 transceiver: what to ask for, and what came of it.

use std::time::Duration;

const ENABLED: u32 = 1 << 0;
const RTS_ON_SEND: u32 = 1 << 1;
const RTS_AFTER_SEND: u32 = 1 << 2;
const POLARITY: u32 = RTS_ON_SEND | RTS_AFTER_SEND;

/// What a config asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rs485 {
    /// With the polarity and the delays that the port has already.
    AsTheBoardHasIt,
    Given {
        rts_low_to_send: bool,
        delay_before_send: Duration,
        delay_after_send: Duration,
    },
}

/// The kernel's `struct serial_rs485`, which is the same on every architecture.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct SerialRs485 {
    flags: u32,
    delay_before_send_ms: u32,
    delay_after_send_ms: u32,
    padding: [u32; 5],
}

const _: () = assert!(size_of::<SerialRs485>() == 32);

impl Rs485 {
    /// The board's other flags, such as that for bus termination, are kept too.
    pub(super) fn applied_to(self, board: SerialRs485) -> SerialRs485 {
        let mut settings = board;
        let mut is_low = board.is_low_to_send();
        if let Self::Given { rts_low_to_send, delay_before_send, delay_after_send } = self {
            is_low = rts_low_to_send;
            settings.delay_before_send_ms = delay_before_send.as_millis() as u32;
            settings.delay_after_send_ms = delay_after_send.as_millis() as u32;
        }
        let polarity = if is_low { RTS_AFTER_SEND } else { RTS_ON_SEND };
        settings.flags = board.flags & !POLARITY | ENABLED | polarity;
        settings
    }

    /// How the settings that the kernel `has` differ from the config, each in a few words.
    pub(super) fn differences(self, has: SerialRs485) -> Vec<String> {
        if has.flags & ENABLED == 0 {
            return vec!["RS485 mode is off, so RTS will not switch the transceiver".into()];
        }
        let asked = self.applied_to(has);
        let mut differences = Vec::new();
        if asked.is_low_to_send() != has.is_low_to_send() {
            let level = if has.is_low_to_send() { "low, not high" } else { "high, not low" };
            differences.push(format!("`rts_on_send` is {level}"));
        }
        for (key, asked, has) in [
            ("delay_before_send", asked.delay_before_send_ms, has.delay_before_send_ms),
            ("delay_after_send", asked.delay_after_send_ms, has.delay_after_send_ms),
        ] {
            if asked != has {
                differences.push(format!("`{key}` is {has} ms, not {asked} ms"));
            }
        }
        differences
    }
}

impl SerialRs485 {
    /// With both flags or neither, the kernel takes high.
    fn is_low_to_send(self) -> bool {
        self.flags & POLARITY == RTS_AFTER_SEND
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::document;
    use crate::link::Transport;

    const TERMINATE_BUS: u32 = 1 << 5;

    fn kernel(flags: u32, delay_before_send_ms: u32, delay_after_send_ms: u32) -> SerialRs485 {
        SerialRs485 { flags, delay_before_send_ms, delay_after_send_ms, padding: [0; 5] }
    }

    const ASKED: Rs485 = Rs485::Given {
        rts_low_to_send: true,
        delay_before_send: Duration::from_micros(1500),
        delay_after_send: Duration::from_millis(200),
    };

    #[test]
    fn the_board_keeps_its_polarity_and_delays_unless_they_are_given() {
        let (board, bare) = (kernel(RTS_AFTER_SEND | TERMINATE_BUS, 2, 3), kernel(0, 0, 0));
        assert_eq!(Rs485::AsTheBoardHasIt.applied_to(board), kernel(board.flags | ENABLED, 2, 3));
        assert_eq!(Rs485::AsTheBoardHasIt.applied_to(bare), kernel(ENABLED | RTS_ON_SEND, 0, 0));
        let other = kernel(RTS_ON_SEND | TERMINATE_BUS, 2, 3);
        assert_eq!(
            ASKED.applied_to(other),
            kernel(ENABLED | RTS_AFTER_SEND | TERMINATE_BUS, 1, 200)
        );
    }

    #[test]
    fn a_table_means_high_and_no_delay_where_it_is_silent() {
        let text = "[[bus]]\nname = 'b'\nserial = '/nonexistent/tty'\nrs485 = { delay_after_send = '1ms' }\n\
                    device = [{ name = 'd', profile = 'kr-102', unit = 1 }]";
        let root = document::parse("site.toml", text.as_bytes()).unwrap();
        let config = Config::read(&root, "/nonexistent/site.toml".as_ref(), false).unwrap();
        let Transport::Serial { rs485: Some(table), .. } = config.buses[0].endpoint.transport
        else {
            panic!("no rs485")
        };
        assert_eq!(
            table.applied_to(kernel(RTS_AFTER_SEND, 2, 3)),
            kernel(ENABLED | RTS_ON_SEND, 0, 1)
        );
    }

    #[test]
    fn each_setting_that_the_driver_changed_is_named() {
        assert!(ASKED.differences(kernel(ENABLED | RTS_AFTER_SEND, 1, 200)).is_empty());
        let changed = kernel(ENABLED | RTS_ON_SEND, 1, 100);
        assert_eq!(
            ASKED.differences(changed),
            ["`rts_on_send` is high, not low", "`delay_after_send` is 100 ms, not 200 ms"]
        );
        assert!(Rs485::AsTheBoardHasIt.differences(changed).is_empty());
        assert!(Rs485::AsTheBoardHasIt.differences(kernel(0, 0, 0))[0].contains("mode is off"));
    }
}
