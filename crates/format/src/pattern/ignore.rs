//! The patterns of `.dockerignore`. Unlike git's, they all start from the root.

use std::path::Path;

use fancy_regex::Regex;

#[derive(Clone, Default)]
pub struct Ignore(Vec<Rule>);

#[derive(Clone)]
struct Rule {
    /// It also matches all that is below what the pattern does.
    regex: Regex,
    is_exception: bool,
    /// What all of its matches start with.
    start: String,
}

impl Ignore {
    /// An error has the index of the line.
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

    /// The last pattern that matches decides.
    pub fn excludes(&self, path: &Path) -> bool {
        let path = path.to_string_lossy();
        let last = self.0.iter().rfind(|rule| {
            path.starts_with(&rule.start) && rule.regex.is_match(&*path).unwrap_or(false)
        });
        !path.is_empty() && last.is_some_and(|rule| !rule.is_exception)
    }

    /// Whether an exception could bring back something in this folder.
    pub fn may_spare_within(&self, folder: &Path) -> bool {
        let folder = format!("{}/", folder.display());
        let reaches =
            |rule: &Rule| rule.start.starts_with(&folder) || folder.starts_with(&rule.start);
        self.0.iter().any(|rule| rule.is_exception && reaches(rule))
    }
}

impl Rule {
    fn new(line: &str) -> Option<Self> {
        let (is_exception, written) =
            line.strip_prefix('!').map_or((false, line), |rest| (true, rest.trim()));
        let pattern = cleaned(Some(written).filter(|written| !written.is_empty())?);
        let start = pattern.split(['*', '?', '[', '\\']).next()?.to_owned();
        let regex = Regex::new(&format!("(?s)^(?:{})(?:/|$)", translated(&pattern)?)).ok()?;
        Some(Self { regex, is_exception, start })
    }
}

/// Without `.`, `..` and slashes to spare.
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

fn translated(pattern: &str) -> Option<String> {
    // Docker takes this one form for any end of a path, so `**.log` matches `a/b.log`.
    if let Some(end) = pattern
        .strip_prefix("**")
        .filter(|end| !end.starts_with('/') && !end.contains(['*', '?', '[', '\\']))
    {
        return Some(format!(".*{}", fancy_regex::escape(end)));
    }
    let (mut regex, mut rest) = (String::new(), pattern.chars().peekable());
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
