//! Translates `.buildignore`, whose lines are `fnmatch` patterns, to a workspace's `ignore`
//! patterns.

use playbook_sdk::Result;

use crate::access::Access;

const FILE: &str = ".buildignore";

/// Returns the patterns that leave the results folder and the ignored files out of the source.
pub fn patterns(access: &Access, results: &str, warnings: &mut Vec<String>) -> Result<Vec<String>> {
    let escaped = |path: String| {
        path.chars()
            .flat_map(|c| ['\\'].into_iter().filter(move |_| r"*?[\!#".contains(c)).chain([c]))
            .collect()
    };
    let mut patterns = Vec::from_iter(access.relative(results).map(escaped));
    let text = if access.is_file(FILE) { access.read(FILE)? } else { String::new() };
    for (index, line) in text
        .lines()
        .enumerate()
        .filter(|(_, line)| !line.trim().is_empty() && !line.starts_with('#'))
    {
        // A line of these forms matches nothing for `fnmatch`, but would as a workspace pattern.
        if line.starts_with('!')
            || line != line.trim()
            || line.split('/').any(|part| ["", ".", ".."].contains(&part))
        {
            let why = "write a whole path, with no `!` before it and no `/` at either end";
            warnings.push(format!("{FILE}:{}: `{line}` matches nothing: {why}", index + 1));
        } else {
            patterns.push(translated(line));
        }
    }
    Ok(patterns)
}

fn translated(line: &str) -> String {
    let mut pattern = String::new();
    let mut rest = line;
    while let Some(next) = rest.chars().next() {
        rest = &rest[next.len_utf8()..];
        match (next, rest.split_once(']')) {
            // For `fnmatch`, a `*` also matches slashes.
            ('*', _) => {
                rest = rest.trim_start_matches('*');
                pattern += "**/*";
            }
            ('[', Some((set, after))) if !["", "!"].contains(&set) => {
                let (negation, set) = set.strip_prefix('!').map_or(("", set), |set| ("^", set));
                pattern.extend(["[", negation, &set.replace('\\', r"\\").replace('^', r"\^"), "]"]);
                rest = after;
            }
            ('[' | '\\', _) => pattern.extend(['\\', next]),
            _ => pattern.push(next),
        }
    }
    pattern
}
