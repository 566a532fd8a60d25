//! The patterns of `.dockerignore`. Unlike git's, they all start from the root.

use std::path::Path;

use fancy_regex::Regex;

/// The rules of one ignore file, in order.
#[derive(Clone, Default)]
pub struct Ignore(Vec<Rule>);

#[derive(Clone)]
struct Rule {
    /// Matches the pattern's paths, and everything below them.
    regex: Regex,
    is_exception: bool,
    /// The literal prefix that every match starts with.
    prefix: String,
}

impl Ignore {
    /// Parses one pattern from each line. An error holds the line's index and a message.
    pub fn new<'a>(lines: impl IntoIterator<Item = &'a str>) -> Result<Self, (usize, String)> {
        let rules = lines
            .into_iter()
            .enumerate()
            .filter(|(_, line)| !line.starts_with('#') && !line.trim().is_empty());
        let rule = |(index, line): (usize, &str)| {
            Rule::new(line.trim()).ok_or_else(|| (index, format!("`{line}` is not a pattern")))
        };
        rules.map(rule).collect::<Result<_, _>>().map(Self)
    }

    /// Whether `path` is ignored. The last pattern that matches decides.
    pub fn excludes(&self, path: &Path) -> bool {
        let path = path.to_string_lossy();
        let last = self.0.iter().rfind(|rule| {
            path.starts_with(&rule.prefix) && rule.regex.is_match(&*path).unwrap_or(false)
        });
        !path.is_empty() && last.is_some_and(|rule| !rule.is_exception)
    }

    /// Whether a `!` pattern could include something inside `folder` again.
    pub fn may_include_within(&self, folder: &Path) -> bool {
        let folder = format!("{}/", folder.display());
        let reaches =
            |rule: &Rule| rule.prefix.starts_with(&folder) || folder.starts_with(&rule.prefix);
        self.0.iter().any(|rule| rule.is_exception && reaches(rule))
    }
}

impl Rule {
    fn new(line: &str) -> Option<Self> {
        let (is_exception, written) =
            line.strip_prefix('!').map_or((false, line), |rest| (true, rest.trim()));
        let pattern = cleaned(Some(written).filter(|written| !written.is_empty())?);
        let prefix = pattern.split(['*', '?', '[', '\\']).next()?.to_owned();
        let regex = Regex::new(&format!("(?s)^(?:{})(?:/|$)", to_regex(&pattern)?)).ok()?;
        Some(Self { regex, is_exception, prefix })
    }
}

/// Removes `.`, `..` and redundant slashes.
fn cleaned(pattern: &str) -> String {
    let mut parts = Vec::new();
    for part in pattern.split('/').filter(|part| !["", "."].contains(part)) {
        match (part, parts.last()) {
            ("..", Some(last)) if *last != ".." => drop(parts.pop()),
            ("..", None) if pattern.starts_with('/') => {}
            _ => parts.push(part),
        }
    }
    if parts.is_empty() { ".".into() } else { parts.join("/") }
}

/// Translates a pattern to a regular expression. Returns `None` if the pattern is malformed.
fn to_regex(pattern: &str) -> Option<String> {
    // Docker matches this one form against any suffix of a path, so `**.log` matches `a/b.log`.
    if let Some(end) = pattern
        .strip_prefix("**")
        .filter(|end| !end.starts_with('/') && !end.contains(['*', '?', '[', '\\']))
    {
        return Some(format!(".*{}", fancy_regex::escape(end)));
    }
    let mut regex = String::new();
    let mut rest = pattern.chars().peekable();
    while let Some(next) = rest.next() {
        match next {
            '*' if rest.next_if_eq(&'*').is_some() => {
                rest.next_if_eq(&'/');
                regex += if rest.peek().is_none() { ".*" } else { "(?:.*/)?" };
            }
            '*' => regex += "[^/]*",
            '?' => regex += "[^/]",
            '[' => {
                regex.push('[');
                loop {
                    match rest.next()? {
                        ']' => break regex.push(']'),
                        '\\' => {
                            regex.extend(["\\x{", &format!("{:x}", u32::from(rest.next()?)), "}"]);
                        }
                        sign @ ('[' | '&' | '~') => regex.extend(['\\', sign]),
                        other => regex.push(other),
                    }
                }
            }
            '\\' => regex += &fancy_regex::escape(&rest.next()?.to_string()),
            other => regex += &fancy_regex::escape(&other.to_string()),
        }
    }
    Some(regex)
}
