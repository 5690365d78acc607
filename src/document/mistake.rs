//! A mistake in a config or profile, shown with its line and the likely fix.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

use crate::model::printable;

#[derive(Debug)]
pub(super) struct Source {
    pub path: String,
    pub text: String,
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
    pub fn offset(&self) -> usize {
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
        if let Some((line, _)) = place.as_ref().map(Place::line).filter(|(line, _)| may_show(line))
        {
            text += &format!(" in `{}`", line.trim().chars().take(160).collect::<String>());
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
            if may_show(line) {
                let marked = offset..line.len().min(offset + place.range.len());
                let snippet = Snippet::source(line)
                    .line_start(place.line_number())
                    .path(printable(&place.source.path))
                    .annotation(AnnotationKind::Primary.span(marked));
                report = report.element(snippet);
            } else {
                report = report.element(Level::NOTE.message(format!("at {place}")));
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

/// Errors reach the log, so a line that may hold a secret is named and not quoted.
fn may_show(line: &str) -> bool {
    let squeezed: String = line.to_lowercase().split_whitespace().collect();
    let has_login = squeezed.split_once(':').is_some_and(|(_, rest)| rest.contains('@'));
    !(has_login
        || squeezed.contains("password=")
        || squeezed.contains("token=")
        || line.len() > 4096)
}

/// The choice that `written` is most likely a misspelling of.
pub(crate) fn closest<'a>(
    written: &str,
    choices: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let written: String = written.to_lowercase().chars().take(100).collect();
    let likeness = |choice: &str| {
        let choice = choice.to_lowercase();
        let part = written.len().min(choice.len()) > 3
            && (choice.contains(&written) || written.contains(&choice));
        strsim::normalized_damerau_levenshtein(&written, &choice).max(if part { 0.6 } else { 0.0 })
    };
    choices
        .into_iter()
        .map(|choice| (likeness(choice), choice))
        .filter(|(likeness, _)| *likeness >= 0.6)
        .min_by(|a, b| b.0.total_cmp(&a.0))
        .map(|(_, choice)| choice)
}
