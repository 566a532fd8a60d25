//! Generates the image's Dockerfile, and holds its entrypoint.

use crate::WORKSPACE;
use crate::file::BuildFile;
use crate::text::Text;

pub const ENTRYPOINT: &str = include_str!("entrypoint.sh");

/// A file for pip that holds credentials. The build context has only its public text, and the full
/// text is mounted over that as a build secret.
pub struct SecretFile<'a> {
    /// The id of the build secret.
    pub id: &'a str,
    /// The file's path in the build context.
    pub path: &'a str,
    pub text: &'a Text,
}

pub fn dockerfile(file: &BuildFile, secret_files: &[SecretFile]) -> String {
    let mounts: Vec<_> = secret_files
        .iter()
        .map(|SecretFile { id, path, .. }| {
            format!("--mount=type=secret,id={id},target={WORKSPACE}/{path},mode=0444 ")
        })
        .collect();
    let with_secrets = |lines| with_run_flags(lines, &mounts.concat());
    let env: Vec<_> =
        file.baked.env.iter().map(|(name, value)| format!("ENV {name}={}", word(value))).collect();
    let sections = [
        format!("FROM python:{}-slim", file.python),
        include_str!("setup.dockerfile").into(),
        env.join("\n"),
        format!("COPY . {WORKSPACE}"),
        with_secrets(&file.baked.before_pip),
        with_secrets(include_str!("install.dockerfile")),
        with_secrets(&file.baked.after_pip),
        include_str!("finish.dockerfile").into(),
    ];
    let sections = sections.iter().map(|lines| lines.trim()).filter(|lines| !lines.is_empty());
    sections.collect::<Vec<_>>().join("\n\n") + "\n"
}

/// Inserts `flags` after the keyword of each `RUN` instruction in `lines`.
fn with_run_flags(lines: &str, flags: &str) -> String {
    let mut changed = String::new();
    let mut is_continued = false;
    for line in lines.split_inclusive('\n') {
        match line.trim_start().split_once([' ', '\t']) {
            Some((word, rest)) if !is_continued && word.eq_ignore_ascii_case("RUN") => {
                changed.extend([word, " ", flags, rest]);
            }
            _ => changed += line,
        }
        let code = line.trim();
        if !code.is_empty() && !code.starts_with('#') {
            is_continued = code.ends_with('\\');
        }
    }
    changed
}

/// Formats the value of an `ENV`. The builder writes values as they are, so build files already
/// quote and escape for Docker. Only a value that Docker would not read as one word is quoted here.
/// Either way, Docker expands `$NAME`.
fn word(value: &str) -> String {
    if is_one_word(value) {
        return value.into();
    }
    let escaped = value.replace('\\', r"\\").replace('"', "\\\"").replace(r"\\$", r"\$");
    format!("\"{escaped}\"")
}

fn is_one_word(value: &str) -> bool {
    let mut quote = None;
    let mut is_escaped = false;
    for c in value.chars() {
        match (quote, c) {
            _ if std::mem::take(&mut is_escaped) => {}
            (None | Some('"'), '\\') => is_escaped = true,
            (None, '"' | '\'') => quote = Some(c),
            (None, _) if c.is_whitespace() => return false,
            (Some(open), _) if open == c => quote = None,
            _ => {}
        }
    }
    // A backslash at the end would continue the line, even an escaped one.
    quote.is_none() && !value.is_empty() && !value.trim_end().ends_with('\\')
}
