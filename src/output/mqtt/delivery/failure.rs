//! Why a connection ended or never began, in words that say what to try.

use std::time::Duration;
use std::{fmt, io};

use rumqttc::ConnectReturnCode;
use rustls::{AlertDescription, CertificateError};

use crate::model::brief;

#[derive(Debug)]
pub(super) enum Failure {
    Closed,
    Silent(Duration),
    Refused(ConnectReturnCode),
    Garbled,
    Network(io::Error),
    Queue(io::Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        match error.kind() {
            BrokenPipe | ConnectionReset | UnexpectedEof => Self::Closed,
            _ => Self::Network(error),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closed => f.write_str("it closed the connection"),
            Self::Silent(patience) => write!(f, "no answer in {}", brief(*patience)),
            Self::Refused(code) => f.write_str(refusal(*code)),
            Self::Garbled => f.write_str("its answer is not MQTT; check the port and the scheme"),
            Self::Network(error) => match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(error) => tls_trouble(f, error),
                None => error.fmt(f),
            },
            Self::Queue(error) => write!(f, "the queue cannot be read: {error}"),
        }
    }
}

fn refusal(code: ConnectReturnCode) -> &'static str {
    match code {
        ConnectReturnCode::RefusedProtocolVersion => "it does not speak MQTT 3.1.1",
        ConnectReturnCode::BadClientId => "it refuses the client id; set `client_id`",
        ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized => {
            "it refuses the login; check `username` and the password"
        }
        ConnectReturnCode::ServiceUnavailable | ConnectReturnCode::Success => {
            "it says that it is unavailable"
        }
    }
}

fn tls_trouble(f: &mut fmt::Formatter<'_>, error: &rustls::Error) -> fmt::Result {
    use CertificateError::*;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    let hint = match error {
        InvalidCertificate(UnknownIssuer | BadSignature) => {
            "its certificate is from an authority that is not trusted; check `ca_file`"
        }
        InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "its certificate must have the URL's host as a subjectAltName"
        }
        InvalidCertificate(
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. },
        ) => "its certificate is not valid now; check that, and this machine's clock",
        InvalidCertificate(_) => {
            "its certificate must be of version 3, with a subjectAltName, and not itself a CA"
        }
        AlertReceived(AlertDescription::CertificateRequired) => {
            "it wants a client certificate; set `cert_file` and `key_file`"
        }
        AlertReceived(_) => "it refuses the TLS handshake; check `cert_file`, and see its log",
        InvalidMessage(_) => "it does not speak TLS on this port",
        _ => "TLS failed",
    };
    // These spell out the present time, which would make each attempt look like a new fault.
    match error {
        InvalidCertificate(ExpiredContext { .. } | NotValidYetContext { .. }) => f.write_str(hint),
        _ => write!(f, "{hint} ({error})"),
    }
}
