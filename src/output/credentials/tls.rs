//! Whom to trust, and the gateway's own certificate.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, InconsistentKeys, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::file::{NamedFile, Origin};
use crate::document::{Parsed, Place, Section};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TlsSettings {
    server: ServerName<'static>,
    /// Without it, the system's authorities are trusted.
    ca: Option<NamedFile>,
    identity: Option<Identity>,
    alpn: Vec<String>,
    section: Origin,
}

#[derive(Clone, Debug, PartialEq)]
struct Identity {
    cert: NamedFile,
    key: NamedFile,
}

impl TlsSettings {
    pub const KEYS: [&str; 3] = ["ca_file", "cert_file", "key_file"];

    pub fn read(section: &Section, host: &str, folder: &Path) -> Parsed<Self> {
        let url = section.require("url")?;
        let server = ServerName::try_from(host.to_owned())
            .map_err(|_| url.mistake("no certificate can bear this host name"))?;
        let [ca, cert, key] =
            Self::KEYS.map(|key| section.optional(key, |node| NamedFile::read(node, folder)));
        let identity = match (cert?, key?) {
            (Some(cert), Some(key)) => Some(Identity { cert, key }),
            (Some(cert), None) => return Err(cert.mistake("`cert_file` needs a `key_file`")),
            (None, Some(key)) => return Err(key.mistake("`key_file` needs a `cert_file`")),
            (None, None) => None,
        };
        let section = Origin(section.node.place.clone());
        Ok(Self { server, ca: ca?, identity, alpn: Vec::new(), section })
    }

    /// The protocols to offer in the handshake.
    pub fn with_alpn(self, alpn: Vec<String>) -> Self {
        Self { alpn, ..self }
    }

    /// Reads the files as they are now.
    pub fn load(&self) -> Parsed<Connector> {
        let Origin(section) = &self.section;
        let roots = self.ca.as_ref().map_or_else(|| system_roots(section), private_roots)?;
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
        let provider = Arc::new(ring::default_provider());
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| section.mistake(format!("cannot set up TLS: {error}")))?
            .with_root_certificates(roots);
        let mut config = match &self.identity {
            Some(Identity { cert, key }) => {
                let identity = SingleCertAndKey::from(identity(cert, key, &provider)?);
                builder.with_client_cert_resolver(Arc::new(identity))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = self.alpn.iter().map(|name| name.as_bytes().to_vec()).collect();
        Ok(Connector { tls: Arc::new(config).into(), server: self.server.clone() })
    }
}

pub(crate) struct Connector {
    tls: TlsConnector,
    server: ServerName<'static>,
}

impl Connector {
    pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
    ) -> io::Result<TlsStream<S>> {
        self.tls.connect(self.server.clone(), stream).await
    }
}

fn system_roots(section: &Place) -> Parsed<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        let mistake = section.mistake("this system trusts no certificate authority");
        return Err(mistake.help("set `ca_file`, or install the package ca-certificates"));
    }
    Ok(roots)
}

fn private_roots(ca: &NamedFile) -> Parsed<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(ca)? {
        let unusable = |error| ca.mistake(format!("a certificate in it is unusable: {error}"));
        roots.add(certificate).map_err(unusable)?;
    }
    Ok(roots)
}

fn certificates(file: &NamedFile) -> Parsed<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(&file.load()?).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| {
        file.mistake("this file holds no certificate in PEM form")
            .help("one begins with -----BEGIN CERTIFICATE-----")
    })
}

fn identity(cert: &NamedFile, file: &NamedFile, with: &CryptoProvider) -> Parsed<CertifiedKey> {
    let key = PrivateKeyDer::from_pem_slice(&file.load()?).map_err(|_| {
        file.mistake("this file holds no unencrypted private key in PEM form")
            .help("`openssl pkey -in old.key -out new.key` removes a passphrase")
    })?;
    let key = with.key_provider.load_private_key(key);
    let key = key.map_err(|error| file.mistake(format!("this key is unusable: {error}")))?;
    let identity = CertifiedKey::new(certificates(cert)?, key);
    // Any other doubt is for the server, which may well accept a version 1 certificate.
    match identity.keys_match() {
        Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
            Err(file.mistake("this is not the key of the certificate in `cert_file`"))
        }
        _ => Ok(identity),
    }
}
