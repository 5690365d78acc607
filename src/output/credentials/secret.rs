//! A password or a token, from a file or the environment.

use std::fmt;
use std::path::Path;

use super::file::NamedFile;
use crate::document::{Node, Parsed, Section};

const LONGEST_TOKEN: usize = 8192;

#[derive(Clone, PartialEq)]
pub(crate) struct Secret {
    /// `password` or `token`.
    noun: &'static str,
    source: Source,
}

#[derive(Clone, PartialEq)]
enum Source {
    File(NamedFile),
    Known(String),
}

impl Secret {
    /// Reads `NOUN_file`, `NOUN_env` or `NOUN`. A file need not be there yet; the environment
    /// cannot change, so a variable must.
    pub fn read(section: &Section, noun: &'static str, folder: &Path) -> Parsed<Option<Self>> {
        let keys = ["", "_file", "_env"].map(|suffix| format!("{noun}{suffix}"));
        let mut given = keys.iter().filter_map(|key| Some((key, section.get(key)?)));
        let Some((key, node)) = given.next() else { return Ok(None) };
        if let Some((other, node)) = given.next() {
            return Err(node
                .mistake(format!("`{key}` and `{other}` are both given"))
                .help("keep one"));
        }
        let known = |text: &str| match tidy(noun, text) {
            Ok(secret) => Ok(Source::Known(secret)),
            Err(fault) => Err(node.mistake(fault)),
        };
        let source = match &key[noun.len()..] {
            "_file" => Source::File(NamedFile::read(node, folder)?),
            "_env" => known(&variable(node)?)?,
            _ => known(node.text()?)?,
        };
        Ok(Some(Self { noun, source }))
    }

    /// A password that was given in another way, as in a URL.
    pub fn password(password: &str) -> Self {
        Self { noun: "password", source: Source::Known(password.into()) }
    }

    /// Reads the file as it is now.
    pub fn load(&self) -> Parsed<String> {
        match &self.source {
            Source::Known(secret) => Ok(secret.clone()),
            Source::File(file) => {
                let text = String::from_utf8(file.load()?);
                let text = text.map_err(|_| file.mistake("this file is not UTF-8"))?;
                tidy(self.noun, &text).map_err(|fault| file.mistake(fault))
            }
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Secret({})", self.noun)
    }
}

fn variable(node: &Node) -> Parsed<String> {
    // The error itself is not shown, since it may quote the value.
    std::env::var(node.name()?)
        .map_err(|_| node.mistake("this environment variable is not set, or is not text"))
}

/// Editors add a byte order mark or a line ending. Spaces may be meant in a password, but a token
/// travels in a header, which cannot keep them.
fn tidy(noun: &str, text: &str) -> Result<String, String> {
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches(['\r', '\n']);
    let is_token = noun == "token";
    let (secret, longest) =
        if is_token { (text.trim(), LONGEST_TOKEN) } else { (text, usize::from(u16::MAX)) };
    if secret.is_empty() {
        Err(format!("the {noun} is empty"))
    } else if secret.len() > longest {
        Err(format!("the {noun} is longer than {longest} bytes"))
    } else if secret.contains('\n') || (is_token && secret.contains(char::is_control)) {
        Err(format!("expected the {noun} alone, on one line"))
    } else {
        Ok(secret.into())
    }
}
