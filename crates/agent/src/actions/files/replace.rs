//! `sys_replace`, which replaces text or the matches of a pattern in a file.

use std::ops::Range;

use fancy_regex::Expander;
use playbook_format::spec;
use playbook_protocol::{Failure, Occurrences};

/// The new contents, or `None` if nothing matches. `name` is the file's name, for messages.
pub fn replace(
    old: &[u8],
    from: &str,
    is_pattern: bool,
    to: &str,
    which: Occurrences,
    name: &str,
) -> Result<Option<Vec<u8>>, Failure> {
    // A file with CRLF is matched, and stays, in its own line breaks.
    let is_crlf =
        old.iter().position(|byte| *byte == b'\n').is_some_and(|at| old[..at].ends_with(b"\r"));
    let native = |text: &str| {
        if is_crlf && !text.contains('\r') { text.replace('\n', "\r\n") } else { text.into() }
    };
    let mut found = if is_pattern {
        by_pattern(old, from, &native(to), name)?
    } else {
        by_text(old, native(from).as_bytes(), &native(to))
    };
    match which {
        Occurrences::First => found.truncate(1),
        Occurrences::Last => drop(found.drain(..found.len().saturating_sub(1))),
        Occurrences::All => {}
    }
    if found.is_empty() {
        return Ok(None);
    }
    let mut new = Vec::new();
    let mut kept = 0;
    for (range, text) in found {
        new.extend([&old[kept..range.start], text.as_bytes()].concat());
        kept = range.end;
    }
    new.extend(&old[kept..]);
    Ok(Some(new))
}

fn by_text(old: &[u8], from: &[u8], to: &str) -> Vec<(Range<usize>, String)> {
    memchr::memmem::find_iter(old, from).map(|at| (at..at + from.len(), to.into())).collect()
}

fn by_pattern(
    old: &[u8],
    pattern: &str,
    to: &str,
    name: &str,
) -> Result<Vec<(Range<usize>, String)>, Failure> {
    let text = str::from_utf8(old).map_err(|_| {
        Failure::step(format!("{name} is not UTF-8, so no `pattern` can match it"))
            .hint("use `from`")
    })?;
    let failed = |error: fancy_regex::Error| Failure::step(format!("its `pattern` fails: {error}"));
    let regex = spec::pattern(pattern).map_err(failed)?;
    let found = regex.captures_iter(text).map(|groups| {
        let groups = groups.map_err(failed)?;
        Ok((
            groups.get(0).map_or(0..0, |whole| whole.range()),
            Expander::default().expansion(to, &groups),
        ))
    });
    found.collect()
}
