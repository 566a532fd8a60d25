//! Renders a diagnostic with the source line that it is about.

use std::ops::Range;

use annotate_snippets::{Annotation, AnnotationKind, Group, Level, Renderer, Snippet};
use playbook_format::diagnostic::{Diagnostic, Span, escape_controls};

/// How much of a line is kept after the span's start. A file of JSON may be one enormous line.
const MAX_SHOWN: usize = 400;

pub fn render(diagnostic: &Diagnostic, color: bool) -> String {
    let level = if diagnostic.fault.is_some() { Level::ERROR } else { Level::WARNING };
    let mut group = Group::with_title(level.primary_title(escape_controls(&diagnostic.message)));
    if let Some(span) = &diagnostic.span {
        group = group.element(snippet(span, AnnotationKind::Primary, diagnostic.label.as_deref()));
    }
    if let Some((span, label)) = &diagnostic.related {
        group = group.element(snippet(span, AnnotationKind::Context, Some(label)));
    }
    for help in &diagnostic.help {
        group = group.element(Level::HELP.message(escape_controls(help)));
    }
    let renderer = if color { Renderer::styled() } else { Renderer::plain() };
    renderer.render(&[group]) + "\n\n"
}

fn snippet<'a>(
    span: &'a Span,
    kind: AnnotationKind,
    label: Option<&'a str>,
) -> Snippet<'a, Annotation<'a>> {
    let (line, range) = excerpt(span);
    Snippet::source(line)
        .line_start(span.line().max(1))
        .path(escape_controls(&span.source.name))
        .annotation(kind.span(range).label(label.map(escape_controls)))
}

/// The span's line, and the span as a range of its bytes.
fn excerpt(span: &Span) -> (&str, Range<usize>) {
    let line = span.source.line(span.line());
    let offset = |text: &str, characters| {
        text.char_indices().nth(characters).map_or(text.len(), |(offset, _)| offset)
    };
    let start = offset(line, span.column());
    let line = &line[..start + offset(&line[start..], MAX_SHOWN)];
    (line, start..start + offset(line[start..].trim_end(), span.width()))
}
