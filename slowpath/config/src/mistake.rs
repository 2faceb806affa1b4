//! A mistake in a file: where it is, what it is, and how to fix it.

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use miette::{
    Diagnostic, GraphicalReportHandler, GraphicalTheme, LabeledSpan, MietteError,
    MietteSpanContents, SourceCode, SourceSpan, SpanContents,
};

/// After this many, the rest are probably more of the same.
pub(crate) const MOST_MISTAKES: usize = 100;
const LONGEST_EXCERPT: usize = 400;

#[derive(Debug)]
pub struct Mistake {
    pub file: PathBuf,
    /// From 1; zero if it is about the whole file.
    pub line: usize,
    pub problem: String,
    pub fix: String,
    /// The line, and the part of it at fault.
    excerpt: Option<Box<(String, Range<usize>)>>,
}

impl Mistake {
    pub(crate) fn of_file(file: &Path, problem: impl ToString, fix: impl ToString) -> Self {
        let (problem, fix) = (problem.to_string(), fix.to_string());
        Self { file: file.to_owned(), line: 0, problem, fix, excerpt: None }
    }

    pub fn on_line(file: &Path, line: usize, problem: impl ToString, fix: impl ToString) -> Self {
        Self { line, ..Self::of_file(file, problem, fix) }
    }

    /// Adds an excerpt. `text` is the file's text, starting at the mistake's line.
    pub(crate) fn showing(self, text: &str) -> Self {
        Self { line: self.line, ..self.at(text, 0..text.len()) }
    }

    /// Sets the line and the excerpt from a range of bytes in the file's text.
    pub(crate) fn at(mut self, text: &str, span: Range<usize>) -> Self {
        let at = text.floor_char_boundary(span.start);
        let start = text[..at].rfind('\n').map_or(0, |newline| newline + 1);
        let end = text[at..].find('\n').map_or(text.len(), |newline| at + newline);
        self.line = 1 + text[..start].bytes().filter(|&octet| octet == b'\n').count();
        let part = at - start..text.floor_char_boundary(span.end.clamp(at, end)) - start;
        let line = &text[start..end];
        let printable =
            line.len() <= LONGEST_EXCERPT && !line.contains(|c: char| c.is_control() && c != '\t');
        self.excerpt = (printable && !line.is_empty()).then(|| Box::new((line.to_owned(), part)));
        self
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => write!(f, "{}: {}", self.file.display(), self.problem),
            line => write!(f, "{}:{line}: {}", self.file.display(), self.problem),
        }
    }
}

impl std::error::Error for Mistake {}

impl SourceCode for Mistake {
    fn read_span<'a>(
        &'a self,
        _span: &SourceSpan,
        _before: usize,
        _after: usize,
    ) -> Result<Box<dyn SpanContents<'a> + 'a>, MietteError> {
        let (line, part) = self.excerpt.as_deref().ok_or(MietteError::OutOfBounds)?;
        let whole = (0, line.len()).into();
        Ok(Box::new(MietteSpanContents::new(line.as_bytes(), whole, self.line - 1, part.start, 1)))
    }
}

impl Diagnostic for Mistake {
    fn help<'a>(&'a self) -> Option<Box<dyn fmt::Display + 'a>> {
        Some(Box::new(&self.fix))
    }

    fn source_code(&self) -> Option<&dyn SourceCode> {
        self.excerpt.is_some().then_some(self)
    }

    fn labels(&self) -> Option<Box<dyn Iterator<Item = LabeledSpan> + '_>> {
        let (_, part) = self.excerpt.as_deref()?;
        Some(Box::new(std::iter::once(LabeledSpan::underline(part.clone()))))
    }
}

/// One or more mistakes.
#[derive(Debug)]
pub struct Mistakes(pub Vec<Mistake>);

impl From<Mistake> for Mistakes {
    fn from(mistake: Mistake) -> Self {
        Self(vec![mistake])
    }
}

impl fmt::Display for Mistakes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.len() {
            1 => writeln!(f, "1 mistake")?,
            MOST_MISTAKES.. => writeln!(f, "the first {MOST_MISTAKES} mistakes")?,
            count => writeln!(f, "{count} mistakes")?,
        }
        let theme = GraphicalTheme::unicode_nocolor();
        let handler = GraphicalReportHandler::new_themed(theme).with_wrap_lines(false);
        self.0.iter().try_for_each(|mistake| {
            writeln!(f)?;
            handler.render_report(f, mistake)
        })
    }
}

impl std::error::Error for Mistakes {}

/// Names the likeliest of `known`, or lists them.
pub(crate) fn suggest<'a>(found: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    let likeness = |name: &&str| strsim::jaro_winkler(&found.to_lowercase(), &name.to_lowercase());
    let nearest = known.clone().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest {
        None => "none is defined yet; add one".to_owned(),
        Some(name) if likeness(&name) > 0.85 || known.clone().count() > 24 => {
            format!("did you mean {name:?}?")
        }
        Some(_) => format!("use one of: {}", known.collect::<Vec<_>>().join(", ")),
    }
}
