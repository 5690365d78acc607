//! Whom to trust, and the gateway's own certificate.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, InconsistentKeys, RootCertStore};

use super::read_file;
use crate::document::{Node, Parsed, Section};

const FILE_KEYS: [&str; 3] = ["ca_file", "cert_file", "key_file"];

#[derive(Clone)]
pub(crate) struct Tls {
    pub config: Arc<ClientConfig>,
    pub server: ServerName<'static>,
    /// What the files held, so that a reload notices a renewed certificate.
    files: Vec<Vec<u8>>,
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.server == other.server && self.files == other.files
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("server", &self.server).finish_non_exhaustive()
    }
}

/// A file's contents, and the key that names it.
type PemFile<'a> = (&'a Node, Vec<u8>);

impl Tls {
    pub fn read(
        section: &Section,
        host: &str,
        encrypted: bool,
        folder: &Path,
    ) -> Parsed<Option<Self>> {
        if !encrypted {
            return section.forbid(&FILE_KEYS, "needs an mqtts:// URL").map(|()| None);
        }
        let url = section.require("url")?;
        let server = ServerName::try_from(host.to_owned())
            .map_err(|_| url.mistake("no certificate can bear this host name"))?;
        let [ca, cert, key] =
            FILE_KEYS.map(|key| section.optional(key, |node| Ok((node, read_file(node, folder)?))));
        let (ca, cert, key) = (ca?, cert?, key?);

        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
        let provider = Arc::new(ring::default_provider());
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| url.mistake(format!("cannot set up TLS: {error}")))?
            .with_root_certificates(ca.as_ref().map_or_else(|| system_roots(url), private_roots)?);
        let config = match (&cert, &key) {
            (Some(cert), Some(key)) => {
                let identity = SingleCertAndKey::from(identity(cert, key, &provider)?);
                builder.with_client_cert_resolver(Arc::new(identity))
            }
            (Some((node, _)), None) => return Err(node.mistake("`cert_file` needs a `key_file`")),
            (None, Some((node, _))) => return Err(node.mistake("`key_file` needs a `cert_file`")),
            (None, None) => builder.with_no_client_auth(),
        };
        let files = [ca, cert, key].into_iter().flatten().map(|(_, pem)| pem).collect();
        Ok(Some(Self { config: Arc::new(config), server, files }))
    }
}

fn system_roots(url: &Node) -> Parsed<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        let mistake = url.mistake("this system trusts no certificate authority");
        return Err(mistake.help("set `ca_file`, or install the package ca-certificates"));
    }
    Ok(roots)
}

fn private_roots(ca: &PemFile) -> Parsed<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(ca)? {
        let unusable = |error| ca.0.mistake(format!("a certificate in it is unusable: {error}"));
        roots.add(certificate).map_err(unusable)?;
    }
    Ok(roots)
}

fn certificates((node, pem): &PemFile) -> Parsed<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| {
        node.mistake("this file holds no certificate in PEM form")
            .help("one begins with -----BEGIN CERTIFICATE-----")
    })
}

fn identity(cert: &PemFile, (node, pem): &PemFile, with: &CryptoProvider) -> Parsed<CertifiedKey> {
    let key = PrivateKeyDer::from_pem_slice(pem).map_err(|_| {
        node.mistake("this file holds no unencrypted private key in PEM form")
            .help("`openssl pkey -in old.key -out new.key` removes a passphrase")
    })?;
    let key = with.key_provider.load_private_key(key);
    let key = key.map_err(|error| node.mistake(format!("this key is unusable: {error}")))?;
    let identity = CertifiedKey::new(certificates(cert)?, key);
    // Any other doubt is for the broker, which may well accept a version 1 certificate.
    match identity.keys_match() {
        Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) => {
            Err(node.mistake("this is not the key of the certificate in `cert_file`"))
        }
        _ => Ok(identity),
    }
}
