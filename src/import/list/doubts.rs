//! What a row says only in prose is not applied, so the point is marked `assumed`.

use super::cell::pattern;
use super::data_type::Kind;
use super::point::Point;

pub(super) fn raised_by(prose: &str, point: &Point) -> Vec<String> {
    let scale = pattern!(
        r"(?i)(^|[ (])(x ?(10+|0[.,]0*1)\b|0[.,]0*1 ?[a-z°%])|(x|[×*/] ?)(10+|0[.,]0*1)\b|tenths|hundredths|thousandths|zehntel|hundertstel|десят[ыи]|сот[ыи]"
    );
    let offset = pattern!(r"(?i)(offset|versatz|смещение|偏移量?)( of)?[ :=]*[-+]?[1-9]");
    let swapped = pattern!(r"(?i)(low word|lsw) first|little.?endian|swapped|低字在前|低位在前");
    let half =
        pattern!(r"(?i)(high|low|upper|lower)[ _-]?(word|16)|(\b|_)[ml]sw\b|[高低](位|字|16)");
    let is_number = point.bits.is_none() && !matches!(point.kind, Kind::Text | Kind::Bool);
    let is_wide = point.span.count > 1;
    let doubts = [
        (scale, point.scale.is_one(), "it has no scale, though its description may give one"),
        (
            offset,
            is_number && point.offset.is_zero(),
            "it has no offset, though its description may give one",
        ),
        (
            swapped,
            is_number && is_wide && point.order == "ABCD",
            "its high word comes first, though its description may say otherwise",
        ),
        (half, is_number && !is_wide, "it is a whole value, though it may be half of one"),
    ];
    let raised = doubts.into_iter().filter(|(words, applies, _)| *applies && words.is_match(prose));
    raised.map(|(.., doubt)| doubt.into()).collect()
}
