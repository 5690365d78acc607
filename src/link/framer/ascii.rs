//! ASCII frames: a colon, a message and its LRC in hex digits, and CR LF.
//!
//! An LRC is a mere sum, which misses a lost `00` and errors that cancel. So nothing else about a
//! frame is forgiven, but the case of its letters.

use std::ops::Range;

const START: u8 = b':';
const END: &[u8] = b"\r\n";
const LONGEST_FRAME: usize = frame_len(253);

/// For a function code and data of this length. The unit and the LRC are a byte each.
pub(super) const fn frame_len(len: usize) -> usize {
    1 + 2 * (1 + len + 1) + END.len()
}

fn lrc(message: &[u8]) -> u8 {
    message.iter().fold(0, |lrc, &byte| lrc.wrapping_sub(byte))
}

pub(super) fn frame_of(message: &[u8]) -> Vec<u8> {
    const DIGITS: &[u8; 16] = b"0123456789ABCDEF";
    let mut frame = vec![START];
    for &byte in message.iter().chain(&[lrc(message)]) {
        frame.extend([DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 0x0F)]]);
    }
    frame.extend(END);
    frame
}

/// The bytes that the digits after the colon spell, as far as there are any.
pub(super) fn begun(frame: &[u8]) -> Vec<u8> {
    let digit = |character: u8| char::from(character).to_digit(16).map(|digit| digit as u8);
    let pairs = frame.strip_prefix(&[START]).unwrap_or_default().as_chunks().0;
    pairs.iter().map_while(|&[high, low]| Some(digit(high)? << 4 | digit(low)?)).collect()
}

/// `None` unless the frame is sound. A message has at least a unit and a function code.
pub(crate) fn message_in(frame: &[u8]) -> Option<Vec<u8>> {
    let mut message = begun(frame);
    let stated = message.pop()?;
    let is_whole =
        message.len() >= 2 && frame.len() == frame_len(message.len() - 1) && frame.ends_with(END);
    (is_whole && lrc(&message) == stated).then_some(message)
}

/// It is sound, but for ending in only one of CR and LF.
pub(super) fn has_half_an_end(frame: &[u8]) -> bool {
    matches!(frame, [digits @ .., b'\r' | b'\n'] if message_in(&[digits, END].concat()).is_some())
}

/// It would be sound if its message began with `header`.
pub(super) fn is_sound_with(header: &[u8], frame: &[u8]) -> bool {
    let digits = &frame_of(header)[..1 + 2 * header.len()];
    message_in(&[digits, &frame[digits.len()..]].concat()).is_some()
}

/// From the colon that `bytes` begin with, through the line feed or up to the next colon.
fn frame_at(bytes: &[u8]) -> Option<&[u8]> {
    let text = bytes.strip_prefix(&[START])?;
    Some(match text.iter().position(|&byte| byte == START || byte == b'\n') {
        Some(at) if text[at] == START => &bytes[..1 + at],
        Some(at) => &bytes[..2 + at],
        None => bytes,
    })
}

/// All that begins with a colon, sound or not.
pub(crate) fn frames(bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
    (0..bytes.len()).filter_map(|start| Some(start..start + frame_at(&bytes[start..])?.len()))
}

/// The least length of the frame that `bytes` begin with, if it is a wanted one. `expected_len`
/// takes the beginning of a message, and says how long the frame of a wanted one is.
pub(super) fn len_at(bytes: &[u8], expected_len: impl Fn(&[u8]) -> Option<usize>) -> Option<usize> {
    let frame = frame_at(bytes)?;
    let message = begun(frame);
    let expected = expected_len(&message)?;
    if frame.len() < bytes.len() && !frame.ends_with(b"\n") {
        // Another frame has broken in.
        None
    } else if is_unfinished(frame) {
        Some(frame.len() + 1)
    } else if message.len() < 2 {
        // It is noise that happens to hold a colon.
        None
    } else if frame.ends_with(b"\n") {
        Some(frame.len())
    } else {
        Some(expected)
    }
}

/// More characters could make it a sound frame.
fn is_unfinished(frame: &[u8]) -> bool {
    let digits = frame[1..].strip_suffix(b"\r").unwrap_or(&frame[1..]);
    frame.len() < LONGEST_FRAME && digits.iter().all(u8::is_ascii_hexdigit)
}

/// A unit has begun a frame, and may only be pausing.
pub(in crate::link) fn ends_inside_frame(bytes: &[u8]) -> bool {
    let last = bytes.iter().rposition(|&byte| byte == START).map(|start| &bytes[start..]);
    last.is_some_and(|frame| is_unfinished(frame) && !begun(frame).is_empty())
}

#[cfg(test)]
mod tests;
