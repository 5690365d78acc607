//! What a database's reply means for the lines that it was sent.

use std::time::{Duration, SystemTime};

use hyper::header::{DATE, RETRY_AFTER};
use hyper::{HeaderMap, StatusCode};

use crate::model::printable;

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
const LONGEST_REMARK: usize = 300;
/// As older and newer versions of InfluxDB put it.
const TOO_OLD: [&str; 2] = ["beyond retention policy", "Retention Policy Lower Bound"];
const VICTORIA_METRICS_HEADER: &str = "x-server-hostname";

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Answer {
    Written,
    /// From VictoriaMetrics, which drops in silence what is older than it keeps.
    WrittenUnlessOld,
    /// Some of the lines are at fault. The others may or may not have been written.
    Refused {
        fault: LineFault,
        cause: String,
    },
    /// No line is at fault, and all are to be sent again.
    Failed(Failure),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum LineFault {
    TooLarge,
    /// Older than the database keeps anything, which waiting cannot mend.
    TooOld,
    Other,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Failure {
    pub cause: String,
    pub retry_after: Duration,
    pub kind: FailureKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum FailureKind {
    /// The server asks for fewer requests.
    Busy,
    /// The request has not got through, perhaps for its size.
    CutShort,
    Other,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self { cause, retry_after: Duration::ZERO, kind: FailureKind::CutShort }
    }
}

impl Answer {
    /// `body` must be free of secrets.
    pub fn of(status: StatusCode, headers: &HeaderMap, body: &str) -> Self {
        let said = match remark(body) {
            Some(remark) => format!("{status}: {remark}"),
            None => status.to_string(),
        };
        let refused = |fault| Self::Refused { fault, cause: said.clone() };
        let advice = match status.as_u16() {
            204 if headers.contains_key(VICTORIA_METRICS_HEADER) => return Self::WrittenUnlessOld,
            204 => return Self::Written,
            413 => return refused(LineFault::TooLarge),
            400 | 422 if TOO_OLD.iter().any(|words| body.contains(words)) => {
                return refused(LineFault::TooOld);
            }
            // A page comes from a proxy or a web server, which has not looked at the lines.
            400 | 422 if !is_page(body) => return refused(LineFault::Other),
            // To trust it would hand the whole backlog to a login page.
            200..=299 => "a database would answer 204; check `url`",
            // To follow it would hand the token to another host.
            300..=399 => "redirects are not followed; give the final address as `url`",
            401 | 403 => "check the token or password, and that it may write",
            404 => "check the path in `url`, and that the database or bucket exists",
            408 | 429 | 500.. => "waiting for it",
            _ => "check `url`",
        };
        let retry_after = retry_after(headers).unwrap_or_default().min(LONGEST_RETRY_AFTER);
        let kind = match status.as_u16() {
            _ if !retry_after.is_zero() => FailureKind::Busy,
            429 => FailureKind::Busy,
            408 | 504 => FailureKind::CutShort,
            _ => FailureKind::Other,
        };
        let cause = format!("it answers {said}; {advice}");
        Self::Failed(Failure { cause, retry_after, kind })
    }
}

fn is_page(body: &str) -> bool {
    body.trim_start().starts_with('<')
}

/// The server's own words, on one line.
fn remark(body: &str) -> Option<String> {
    let json: serde_json::Value = serde_json::from_str(body).unwrap_or_default();
    // InfluxDB 3, 2 and 1, in that order.
    let mut members = ["/data/0/error_message", "/message", "/error"].into_iter();
    let words = members.find_map(|member| json.pointer(member)?.as_str()).unwrap_or(body).trim();
    let words: String = words.chars().take(LONGEST_REMARK).collect();
    (!words.is_empty() && !is_page(body)).then(|| printable(&words).into_owned())
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok();
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    if let Ok(seconds) = text(RETRY_AFTER)?.trim().parse() {
        return Some(Duration::from_secs(seconds));
    }
    // By the server's clock, since ours may be wrong.
    date(RETRY_AFTER)?.duration_since(date(DATE).unwrap_or_else(SystemTime::now)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_point_below_the_retention_policy_is_too_old() {
        for (bound, expected) in [
            ("Retention Policy Lower Bound", LineFault::TooOld),
            ("Write Window Upper Bound", LineFault::Other),
        ] {
            let body = format!("dropped 1 points outside retention policy: it violates a {bound}");
            let answer = Answer::of(StatusCode::UNPROCESSABLE_ENTITY, &HeaderMap::new(), &body);
            assert!(
                matches!(answer, Answer::Refused { fault, .. } if fault == expected),
                "{bound}"
            );
        }
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_by_the_servers_clock() {
        for (written, seconds) in [
            ("7", 7),
            ("Sun, 06 Nov 1994 08:50:07 GMT", 30),
            ("Sun, 06 Nov 1994 08:00:00 GMT", 0),
            ("99999999999", 3600),
            ("soon", 0),
        ] {
            let mut headers = HeaderMap::new();
            headers.insert(DATE, "Sun, 06 Nov 1994 08:49:37 GMT".parse().unwrap());
            headers.insert(RETRY_AFTER, written.parse().unwrap());
            let answer = Answer::of(StatusCode::TOO_MANY_REQUESTS, &headers, "");
            let Answer::Failed(failure) = answer else { panic!("{answer:?}") };
            assert_eq!(failure.retry_after.as_secs(), seconds, "{written}");
        }
    }
}
