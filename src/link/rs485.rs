//! The kernel's control of an RS485 transceiver: what to ask for, and what came of it.

use std::time::Duration;

const ENABLED: u32 = 1 << 0;
const RTS_ON_SEND: u32 = 1 << 1;
const RTS_AFTER_SEND: u32 = 1 << 2;
const POLARITY: u32 = RTS_ON_SEND | RTS_AFTER_SEND;

/// What a config asks for. Whatever it leaves out stays as the board has it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Rs485 {
    pub rts_low_to_send: Option<bool>,
    pub delay_before_send: Option<Duration>,
    pub delay_after_send: Option<Duration>,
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
        let is_low = self.rts_low_to_send.unwrap_or(board.is_low_to_send());
        let polarity = if is_low { RTS_AFTER_SEND } else { RTS_ON_SEND };
        // The kernel counts whole milliseconds, and too short a delay cuts a frame.
        let in_ms = |delay: Duration| delay.as_micros().div_ceil(1000) as u32;
        SerialRs485 {
            flags: board.flags & !POLARITY | ENABLED | polarity,
            delay_before_send_ms: self.delay_before_send.map_or(board.delay_before_send_ms, in_ms),
            delay_after_send_ms: self.delay_after_send.map_or(board.delay_after_send_ms, in_ms),
            padding: board.padding,
        }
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

    const TERMINATE_BUS: u32 = 1 << 5;

    fn kernel(flags: u32, delay_before_send_ms: u32, delay_after_send_ms: u32) -> SerialRs485 {
        SerialRs485 { flags, delay_before_send_ms, delay_after_send_ms, padding: [0; 5] }
    }

    const ASKED: Rs485 = Rs485 {
        rts_low_to_send: Some(true),
        delay_before_send: Some(Duration::from_micros(300)),
        delay_after_send: Some(Duration::from_millis(200)),
    };

    #[test]
    fn what_the_config_leaves_out_stays_as_the_board_has_it() {
        let board = kernel(RTS_AFTER_SEND | TERMINATE_BUS, 2, 3);
        assert_eq!(Rs485::default().applied_to(board), kernel(board.flags | ENABLED, 2, 3));
        let high = Rs485 { rts_low_to_send: Some(false), ..Rs485::default() };
        assert_eq!(high.applied_to(board), kernel(ENABLED | RTS_ON_SEND | TERMINATE_BUS, 2, 3));
        let bare = kernel(0, 0, 0);
        assert_eq!(Rs485::default().applied_to(bare), kernel(ENABLED | RTS_ON_SEND, 0, 0));
        assert_eq!(ASKED.applied_to(bare), kernel(ENABLED | RTS_AFTER_SEND, 1, 200));
    }

    #[test]
    fn each_setting_that_the_driver_changed_is_named() {
        assert!(ASKED.differences(kernel(ENABLED | RTS_AFTER_SEND, 1, 200)).is_empty());
        let changed = kernel(ENABLED | RTS_ON_SEND, 1, 100);
        assert_eq!(
            ASKED.differences(changed),
            ["`rts_on_send` is high, not low", "`delay_after_send` is 100 ms, not 200 ms"]
        );
        assert!(Rs485::default().differences(changed).is_empty());
        assert!(Rs485::default().differences(kernel(0, 0, 0))[0].contains("mode is off"));
    }
}
