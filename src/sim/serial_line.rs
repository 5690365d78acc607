//! Serves RTU or ASCII frames on a stream, as slowly as a real line would carry them.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep_until};

use super::units::{Answer, Units};
use crate::link::Line;
use crate::link::framer::{Mode, ascii, checksum};
use crate::model::Unit;

const LONGEST_FRAME: usize = 256;
/// A reply leaves in pieces, as it would come from a USB adapter.
const PIECE: usize = 16;

pub(super) async fn serve(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    mode: Mode,
    line: Line,
    units: &Units,
) -> io::Result<()> {
    let mut received = Vec::with_capacity(2 * LONGEST_FRAME);
    let take_request = match mode {
        Mode::Rtu => take_request,
        Mode::Ascii => take_ascii_request,
    };
    while stream.read_buf(&mut received).await? > 0 {
        while let Some((unit, request)) = take_request(&mut received) {
            let heard = Instant::now() + line.time_of(mode.frame_len(request.len()));
            let Some(Answer { reply: Some(reply), response_time }) = units.answer(unit, &request)
            else {
                continue;
            };
            let mut frame = [&[unit.0], &reply[..]].concat();
            mode.seal(&mut frame, false);
            let mut due = heard + response_time.max(line.silence());
            // The first byte goes alone, because a client's timeout runs until it comes.
            let (first, rest) = frame.split_at(1);
            for piece in [first].into_iter().chain(rest.chunks(PIECE)) {
                due += line.time_of(piece.len());
                sleep_until(due).await;
                stream.write_all(piece).await?;
            }
        }
        received.drain(..received.len().saturating_sub(mode.longest_frame()));
    }
    Ok(())
}

/// Finds a frame by its length and checksum, since a stream keeps no pauses. Noise before it goes.
pub(super) fn take_request(received: &mut Vec<u8>) -> Option<(Unit, Vec<u8>)> {
    let (end, unit, request) = (0..received.len()).find_map(|start| {
        let frame = received[start..].get(..frame_len(&received[start..])?)?;
        let (body, crc) = frame.split_last_chunk()?;
        let (&unit, request) = body.split_first().filter(|(_, request)| !request.is_empty())?;
        (checksum(body, false) == *crc).then(|| (start + frame.len(), Unit(unit), request.to_vec()))
    })?;
    received.drain(..end);
    Some((unit, request))
}

fn take_ascii_request(received: &mut Vec<u8>) -> Option<(Unit, Vec<u8>)> {
    let (end, mut message) = ascii::frames(received)
        .find_map(|frame| Some((frame.end, ascii::message_in(&received[frame])?)))?;
    received.drain(..end);
    Some((Unit(message.remove(0)), message))
}

fn frame_len(bytes: &[u8]) -> Option<usize> {
    match bytes.get(1)? {
        1..=6 => Some(8),
        15 | 16 => Some(9 + usize::from(*bytes.get(6)?)),
        0x41..=0x48 | 0x64..=0x6E => Some(5 + 3 * usize::from(*bytes.get(2)?)),
        _ => Some(bytes.len()).filter(|&len| len <= LONGEST_FRAME),
    }
}
