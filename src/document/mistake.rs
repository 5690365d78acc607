//! A mistake in a config or profile, shown with its line and the likely fix.

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use super::privacy;
use super::spelling::closest;
use crate::model::printable;

#[derive(Debug)]
pub(super) struct Source {
    pub path: String,
    pub text: String,
    /// For a file that holds secrets: the top-level keys whose lines may be quoted.
    pub public: Option<&'static [&'static str]>,
}

/// A stretch of a file.
#[derive(Clone)]
pub(crate) struct Place {
    source: Arc<Source>,
    range: Range<usize>,
}

impl Place {
    pub(super) fn new(source: &Arc<Source>, range: Range<usize>) -> Self {
        let start = source.text.floor_char_boundary(range.start);
        let end = source.text.ceil_char_boundary(range.end).max(start);
        Self { source: Arc::clone(source), range: start..end }
    }

    pub fn mistake(&self, message: impl Into<String>) -> Mistake {
        Mistake(Box::new(Details {
            message: message.into(),
            help: None,
            place: Some(self.clone()),
        }))
    }

    /// Tells the places of one file apart.
    pub(crate) fn offset(&self) -> usize {
        self.range.start
    }

    pub(super) fn written(&self) -> &str {
        &self.source.text[self.range.clone()]
    }

    /// The whole line on which the place begins, and the place's offset in it.
    pub(super) fn line(&self) -> (&str, usize) {
        let text = &self.source.text;
        let start = text[..self.range.start].rfind('\n').map_or(0, |newline| newline + 1);
        (text[start..].lines().next().unwrap_or_default(), self.range.start - start)
    }

    /// Whether a value here may be a secret.
    pub(super) fn is_private(&self) -> bool {
        let (line, offset) = self.line();
        let through_line = &self.source.text[..self.range.start - offset + line.len()];
        self.source.public.is_some_and(|public| privacy::ends_in_private(through_line, public))
    }

    fn may_quote(&self) -> bool {
        !self.is_private() && privacy::may_quote(self.line().0)
    }

    /// What is said in place of a line that is not quoted.
    fn key_note(&self) -> String {
        let (line, offset) = self.line();
        privacy::key_at(line, offset).map(|key| format!(", in `{key}`")).unwrap_or_default()
    }

    fn line_number(&self) -> usize {
        self.source.text[..self.range.start].matches('\n').count() + 1
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (line, offset) = self.line();
        let column = line[..offset].chars().count() + 1;
        write!(f, "{}:{}:{column}", printable(&self.source.path), self.line_number())
    }
}

impl fmt::Debug for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A mistake in a config or a profile. It displays with `file:line:column`, the line and a fix.
#[derive(Clone, Debug)]
pub struct Mistake(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    message: String,
    help: Option<String>,
    place: Option<Place>,
}

impl Mistake {
    /// A mistake that has no line, such as one in a command's arguments.
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(Box::new(Details { message: message.into(), help: None, place: None }))
    }

    pub(crate) fn message(&self) -> &str {
        &self.0.message
    }

    pub(crate) fn help(mut self, help: impl Into<String>) -> Self {
        self.0.help = Some(help.into());
        self
    }

    /// Offers the choice nearest to what was written, or else the choices if they are few.
    pub(crate) fn suggest<'a>(
        self,
        written: &str,
        choices: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        let choices: Vec<_> = choices.into_iter().collect();
        match closest(written, choices.iter().copied()) {
            Some(choice) => self.help(format!("did you mean `{choice}`?")),
            None if (1..=32).contains(&choices.len()) => {
                self.help(format!("the choices are {}", choices.join(", ")))
            }
            None => self,
        }
    }

    /// Keeps the first of those that say the same of one place.
    pub(crate) fn drop_repeats(mistakes: &mut Vec<Self>) {
        let mut seen = HashSet::new();
        mistakes.retain(|Self(details)| {
            let place = details.place.as_ref().map(|at| (Arc::as_ptr(&at.source), at.offset()));
            seen.insert((details.message.clone(), place))
        });
    }

    /// Gives a place to a mistake that has none.
    pub(crate) fn at(mut self, place: &Place) -> Self {
        self.0.place.get_or_insert_with(|| place.clone());
        self
    }

    /// The same facts on one line, for the log.
    pub(crate) fn one_line(&self) -> String {
        let Details { message, help, place } = &*self.0;
        let mut text = place.as_ref().map(|place| format!("{place}: ")).unwrap_or_default();
        text += message;
        match place {
            Some(place) if place.may_quote() => {
                let line: String = place.line().0.trim().chars().take(160).collect();
                text += &format!(" in `{line}`");
            }
            Some(place) => text += &place.key_note(),
            None => {}
        }
        text + &help.as_ref().map(|help| format!("; {help}")).unwrap_or_default()
    }
}

impl Mistake {
    /// For what is allowed, but probably not meant.
    pub(crate) fn as_warning(&self) -> String {
        self.render(Level::WARNING)
    }

    fn render(&self, level: Level) -> String {
        let Details { message, help, place } = &*self.0;
        let mut report = Group::with_title(level.primary_title(printable(message)));
        if let Some(place) = place {
            let (line, offset) = place.line();
            if place.may_quote() {
                let marked = offset..line.len().min(offset + place.range.len());
                let snippet = Snippet::source(line)
                    .line_start(place.line_number())
                    .path(printable(&place.source.path))
                    .annotation(AnnotationKind::Primary.span(marked));
                report = report.element(snippet);
            } else {
                let note = format!("at {place}{}", place.key_note());
                report = report.element(Level::NOTE.message(note));
            }
        }
        if let Some(help) = help {
            report = report.element(Level::HELP.message(printable(help)));
        }
        Renderer::plain().render(&[report])
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.render(Level::ERROR))
    }
}

impl std::error::Error for Mistake {}
