//! The topics below the prefix.

use std::fmt::Write;

use super::settings::is_barred;

const GATEWAYS: &str = "_gateway";

/// A name as one level of a topic. No two names give the same level.
pub(super) fn level(name: &str) -> String {
    let mut level = String::with_capacity(name.len());
    push_level(&mut level, name);
    level
}

pub(super) fn push_level(topic: &mut String, name: &str) {
    for (index, c) in name.char_indices() {
        let is_reserved = index == 0 && name == GATEWAYS;
        if matches!(c, '/' | '+' | '#' | '%') || is_barred(c) || is_reserved {
            for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                // Writing to a `String` cannot fail.
                let _ = write!(topic, "%{byte:02X}");
            }
        } else {
            topic.push(c);
        }
    }
}

/// One level deeper than a device's status, so that `+/status` matches devices alone.
pub(super) fn gateway_status(gateway: &str) -> String {
    format!("{GATEWAYS}/{}/status", level(gateway))
}

#[cfg(test)]
mod tests {
    use percent_encoding::percent_decode_str;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_what_would_change_a_topic_is_escaped() {
        assert_eq!(level("ввод 1/配电+#%\n\u{FFFF}"), "ввод 1%2F配电%2B%23%25%0A%EF%BF%BF");
        assert_eq!([level("_gateway"), level("_gateways")], ["%5Fgateway", "_gateways"]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn a_level_is_harmless_and_decodes_to_its_name(name in "([/+#%2F\\x00-\\x1F]|.){1,12}") {
            let level = level(&name);
            prop_assert!(!level.contains(['/', '+', '#']) && !level.contains(is_barred));
            prop_assert_eq!(percent_decode_str(&level).decode_utf8().unwrap(), name);
        }
    }
}
