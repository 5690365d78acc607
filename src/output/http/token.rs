//! The secret that guards the routes, and the two ways of showing it.

use std::fmt;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use subtle::ConstantTimeEq;
use tokio::time::sleep;
use tracing::error;

use crate::model::OutputHealth;
use crate::output::credentials::Secret;
use crate::throttle::Throttle;

const LOAD_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq)]
pub(super) struct Token(Box<str>);

impl Token {
    pub fn new(secret: &str) -> Self {
        Self(secret.into())
    }

    /// Tries until the token can be read.
    pub async fn wait_for(secret: &Secret, health: &OutputHealth) -> Self {
        let mut complaints = Throttle::default();
        loop {
            match secret.load() {
                Ok(token) => return Self::new(&token),
                Err(mistake) => {
                    let cause = mistake.one_line();
                    let fault = format!("HTTP serves nothing until it has its token: {cause}");
                    if complaints.admit().is_some() {
                        error!("{fault}");
                    }
                    health.set_fault(fault);
                }
            }
            sleep(LOAD_PAUSE).await;
        }
    }

    /// Whether an `Authorization` header holds the token: as a bearer token, or as the password of
    /// any user, which is what a browser can ask for.
    pub fn admits(&self, authorization: &[u8]) -> bool {
        let Some((scheme, credentials)) = split(authorization, b' ') else { return false };
        let credentials = credentials.trim_ascii();
        match scheme.to_ascii_lowercase().as_slice() {
            b"bearer" => self.is(credentials),
            b"basic" => STANDARD
                .decode(credentials)
                .is_ok_and(|login| split(&login, b':').is_some_and(|(_, word)| self.is(word))),
            _ => false,
        }
    }

    fn is(&self, offered: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(offered).into()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(hidden)")
    }
}

fn split(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_token_is_a_bearer_token_or_any_users_password() {
        let token = Token::new("open sesame");
        for header in [
            "Bearer open sesame",
            "bearer  open sesame",
            "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==",
            "Basic Om9wZW4gc2VzYW1l",
        ] {
            assert!(token.admits(header.as_bytes()), "{header}");
        }
    }

    #[test]
    fn nothing_else_is_admitted() {
        let token = Token::new("open sesame");
        for header in [
            "",
            "Bearer ",
            "Bearer open",
            "Bearer open sesame!",
            "Digest open sesame",
            "Basic open sesame",
            "Basic b3BlbiBzZXNhbWU6",
        ] {
            assert!(!token.admits(header.as_bytes()), "{header}");
        }
    }
}
