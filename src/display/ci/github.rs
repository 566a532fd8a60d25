//! The annotations and the job summary of GitHub Actions.

use std::io;
use std::io::Write;
use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use playbook_format::diagnostic::{Diagnostic, Span, escape_controls};
use playbook_format::mask::Mask;
use playbook_format::paths;
use quick_xml::escape::partial_escape;

use super::{defuse, variable};

/// GitHub keeps this many errors of one step of a job, and as many warnings.
const MAX_ANNOTATIONS: usize = 10;

/// GitHub drops a step's whole summary if the file is larger than this.
const MAX_SUMMARY_BYTES: usize = 1 << 20;

/// Returns a workflow command as one line.
pub(super) fn command(name: &str, properties: &[(&str, String)], data: &str) -> String {
    let escape = |text: &str| text.replace('%', "%25").replace('\r', "%0D").replace('\n', "%0A");
    let properties: Vec<_> = properties
        .iter()
        .map(|(key, value)| {
            format!("{key}={}", escape(&defuse(value)).replace(':', "%3A").replace(',', "%2C"))
        })
        .collect();
    let space = if properties.is_empty() { "" } else { " " };
    format!("::{name}{space}{}::{}\n", properties.join(","), escape(&defuse(data)))
}

/// Returns the command that shows `diagnostic` and `details` at the diagnostic's line, or `None`
/// once GitHub would keep no more.
pub fn annotation(diagnostic: &Diagnostic, details: &[String], mask: &Mask) -> Option<String> {
    static ERRORS: AtomicUsize = AtomicUsize::new(0);
    static WARNINGS: AtomicUsize = AtomicUsize::new(0);
    let (name, count) =
        if diagnostic.fault.is_some() { ("error", &ERRORS) } else { ("warning", &WARNINGS) };
    if count.fetch_add(1, Relaxed) >= MAX_ANNOTATIONS {
        return None;
    }
    let mut properties = Vec::new();
    if let Some(span) = &diagnostic.span
        && let Some(file) = repository_path(span)
    {
        properties.push(("file", mask.text(&file).into()));
        properties.push(("line", span.line().max(1).to_string()));
        properties.push(("col", (span.column() + 1).to_string()));
    }
    let Diagnostic { message, label, help, .. } = diagnostic;
    let lines: Vec<_> = [message].into_iter().chain(label).chain(help).chain(details).collect();
    let text = lines.iter().map(|line| line.as_str()).collect::<Vec<_>>().join("\n");
    Some(command(name, &properties, &escape_controls(&mask.text(&text))))
}

/// The span's file as a path from the repository's root, wherever playbook was started.
fn repository_path(span: &Span) -> Option<String> {
    let given = Some(Path::new(&span.source.name)).filter(|path| path.is_file())?;
    let root = paths::resolve(variable("GITHUB_WORKSPACE").unwrap_or(".".into()).as_ref());
    let path = paths::resolve(given);
    Some(path.strip_prefix(root).unwrap_or(&path).display().to_string())
}

/// Appends a heading and `text` to the job's summary, as much of them as GitHub's limit allows.
pub fn append_summary(heading: &str, text: &str) -> io::Result<()> {
    const CUT: &str = "...\n";
    const END: &str = "</pre>\n\n";
    let Some(path) = variable("GITHUB_STEP_SUMMARY") else { return Ok(()) };
    let mut file = fs_err::OpenOptions::new().create(true).append(true).open(path)?;
    let used = usize::try_from(file.metadata()?.len()).unwrap_or(usize::MAX);
    let room = MAX_SUMMARY_BYTES.saturating_sub(used).saturating_sub(CUT.len() + END.len());
    // Markdown leaves the inside of these two elements alone, so only HTML needs escaping.
    let heading = heading.replace('\n', " ");
    let mut page = format!("\n<h3>{}</h3>\n\n<pre>\n", partial_escape(&heading));
    if page.len() > room {
        return Err(io::Error::other("it has reached GitHub's limit of 1 MiB"));
    }
    for line in partial_escape(text).split_inclusive('\n') {
        if page.len() + line.len() > room {
            page += CUT;
            break;
        }
        page += line;
    }
    file.write_all((page + END).as_bytes())
}
