//! What to do about a connection that has failed.

use std::io;

use rustls::{AlertDescription, CertificateError};

/// The error in words, with the likely fix if TLS is the cause. "It" is the server.
pub(crate) fn explain(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(error) => tls_trouble(error),
        None => error.to_string(),
    }
}

fn tls_trouble(error: &rustls::Error) -> String {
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
        InvalidCertificate(ExpiredContext { .. } | NotValidYetContext { .. }) => hint.into(),
        _ => format!("{hint} ({error})"),
    }
}
