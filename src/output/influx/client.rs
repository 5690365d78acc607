//! Posts lines over one HTTP connection, which is kept open.

use std::error::Error;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use flate2::Compression;
use flate2::write::GzEncoder;
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{Request, header};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use serde_json::Value as Json;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::answer::Answer;
use super::settings::{Login, Settings};
use crate::document::Mistake;
use crate::model::brief;
use crate::network;
use crate::output::credentials::explain;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_BODY: usize = 16 << 10;

/// Where lines go.
pub(super) trait Database {
    async fn write(&mut self, lines: &[u8]) -> Answer;
}

pub(super) struct Client<'a> {
    settings: &'a Settings,
    connection: Option<Connection>,
}

struct Connection {
    sender: SendRequest<Full<Bytes>>,
    authorization: Option<String>,
    /// To be taken out of whatever the server says, since some repeat the request.
    secrets: Vec<String>,
    _task: AbortOnDropHandle<hyper::Result<()>>,
}

impl Database for Client<'_> {
    async fn write(&mut self, lines: &[u8]) -> Answer {
        self.post(lines).await.unwrap_or_else(|cause| Answer::Failed(cause.into()))
    }
}

impl<'a> Client<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self { settings, connection: None }
    }

    async fn post(&mut self, lines: &[u8]) -> Result<Answer, String> {
        let body = gzip(lines).map_err(|error| error.to_string())?;
        loop {
            let was_open = self.connection.is_some();
            let mut connection = match self.connection.take() {
                Some(connection) => connection,
                None => {
                    let url = &self.settings.url;
                    let found = network::lookup(&format!("{}:{}", url.host, url.port)).await?;
                    within(CONNECT_TIMEOUT, Connection::open(self.settings, &found.addresses))
                        .await??
                }
            };
            match within(ANSWER_TIMEOUT, connection.post(self.settings, body.clone())).await? {
                // The next attempt connects anew, and so reads a token that has been replaced.
                Ok(failed @ Answer::Failed(_)) => return Ok(failed),
                Ok(answer) => {
                    self.connection = Some(connection);
                    return Ok(answer);
                }
                // A server may close an idle connection at any moment.
                Err(_) if was_open => {}
                Err(cause) => return Err(cause),
            }
        }
    }
}

impl Connection {
    async fn open(settings: &Settings, addresses: &[SocketAddr]) -> Result<Self, String> {
        let Settings { url, tls, login, .. } = settings;
        let unloaded = |mistake: Mistake| mistake.one_line();
        let tls = tls.as_ref().map(|tls| tls.load()).transpose().map_err(unloaded)?;
        let (mut authorization, mut secrets) = (None, Vec::new());
        if let Some(login) = login {
            let secret = login.load().map_err(unloaded)?;
            let (scheme, sent) = match login {
                Login::Token(_) => (url.token_scheme(), secret.clone()),
                Login::User { name, .. } => ("Basic", STANDARD.encode(format!("{name}:{secret}"))),
            };
            authorization = Some(format!("{scheme} {sent}"));
            secrets.extend([sent, secret]);
        }
        if let Some(password) = &url.query_password {
            secrets.push(password.clone());
            for form in [password, &password.replace('+', " ")] {
                secrets.push(percent_decode_str(form).decode_utf8_lossy().into_owned());
            }
        }
        secrets.retain(|secret| !secret.is_empty());

        let connecting = async {
            let tcp = network::connect(addresses).await?;
            match tls {
                Some(tls) => Self::over(tls.connect(tcp).await?, authorization, secrets).await,
                None => Self::over(tcp, authorization, secrets).await,
            }
        };
        connecting.await.map_err(|error| explain(&error))
    }

    async fn over(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        authorization: Option<String>,
        secrets: Vec<String>,
    ) -> io::Result<Self> {
        let (sender, task) = handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        Ok(Self {
            sender,
            authorization,
            secrets,
            _task: AbortOnDropHandle::new(tokio::spawn(task)),
        })
    }

    async fn post(&mut self, settings: &Settings, body: Bytes) -> Result<Answer, String> {
        let mut request = Request::post(settings.url.target.clone())
            .header(header::HOST, &settings.url.authority)
            .header(header::USER_AGENT, concat!("pollgate/", env!("CARGO_PKG_VERSION")))
            .header(header::CONTENT_TYPE, "text/plain; charset=utf-8")
            .header(header::CONTENT_ENCODING, "gzip");
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let request = request.body(Full::new(body)).map_err(|error| error.to_string())?;
        self.sender.ready().await.map_err(in_words)?;
        let (head, body) = self.sender.send_request(request).await.map_err(in_words)?.into_parts();
        let body = without_secrets(beginning_of(body).await, &self.secrets);
        Ok(Answer::of(head.status, &head.headers, &body))
    }
}

async fn beginning_of(mut body: Incoming) -> String {
    let mut bytes = Vec::new();
    while bytes.len() < LONGEST_BODY
        && let Some(Ok(frame)) = body.frame().await
    {
        bytes.extend(frame.into_data().unwrap_or_default());
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

fn without_secrets(body: String, secrets: &[String]) -> String {
    // JSON has many ways to escape a character, so it is first written in one of them.
    let mut body = serde_json::from_str::<Json>(&body).map_or(body, |json| json.to_string());
    for secret in secrets {
        let quoted = Json::from(secret.as_str()).to_string();
        body = body.replace(&quoted[1..quoted.len() - 1], "…").replace(secret, "…");
    }
    body
}

fn gzip(lines: &[u8]) -> io::Result<Bytes> {
    let mut encoder = GzEncoder::new(Vec::with_capacity(lines.len() / 3), Compression::fast());
    encoder.write_all(lines)?;
    Ok(encoder.finish()?.into())
}

async fn within<T>(patience: Duration, work: impl Future<Output = T>) -> Result<T, String> {
    timeout(patience, work).await.map_err(|_| format!("no answer in {}", brief(patience)))
}

fn in_words(error: hyper::Error) -> String {
    match error.source().and_then(|source| source.downcast_ref()) {
        Some(cause) => explain(cause),
        None if error.is_parse() => "its answer is not HTTP; check the port and the scheme".into(),
        None => "it closed the connection".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_taken_out_however_it_is_escaped() {
        let clean = |body: &str| without_secrets(body.into(), &[r#"a&b/c"d\щ"#.into()]);
        assert_eq!(clean(r#"no a&b/c"d\щ"#), "no …");
        assert_eq!(clean(r#"{"error": "no a\u0026b\/c\"d\\\u0449"}"#), r#"{"error":"no …"}"#);
    }
}
