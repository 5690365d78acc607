//! What a database judges a line by: its series, and the names and types of its fields.

use std::hash::{DefaultHasher, Hasher};

/// A digest of a line without its values and its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Shape(u64);

impl Shape {
    pub fn of(line: &[u8]) -> Self {
        let (mut digest, mut rest) = (DefaultHasher::new(), line);
        digest.write(take_until(&mut rest, b" "));
        loop {
            digest.write(take_until(&mut rest, b"="));
            if let Some(text) = rest.strip_prefix(b"\"") {
                rest = text;
                take_until(&mut rest, b"\"");
                digest.write(b"text");
            } else if matches!(rest.first(), Some(b't' | b'f')) {
                digest.write(b"bit");
            }
            if !take_until(&mut rest, b", ").ends_with(b",") {
                return Self(digest.finish());
            }
        }
    }
}

/// Takes all up to and including the first of `ends` that is not escaped.
fn take_until<'a>(rest: &mut &'a [u8], ends: &[u8]) -> &'a [u8] {
    let mut length = 0;
    while let Some(byte) = rest.get(length) {
        length += if *byte == b'\\' { 2 } else { 1 };
        if ends.contains(byte) {
            break;
        }
    }
    let (taken, left) = rest.split_at(length.min(rest.len()));
    *rest = left;
    taken
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_and_times_do_not_count_but_series_names_and_types_do() {
        let shape = |line: &str| Shape::of(line.as_bytes());
        let line = r#"m,d=a\ b x\=y=1.5,t="a, \"b=\\",on=true 1"#;
        assert_eq!(shape(line), shape(r#"m,d=a\ b x\=y=-7,t="",on=false 2"#));
        for (old, new) in
            [(" b ", " c "), ("=y", "=z"), ("true", "1"), ("1.5", "\"\""), ("on", "n")]
        {
            assert_ne!(shape(line), shape(&line.replace(old, new)), "{new}");
        }
        assert_ne!(shape(""), shape("\\"));
    }
}
