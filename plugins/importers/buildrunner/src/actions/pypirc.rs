//! Reads `~/.pypirc` as Twine does.

/// The URLs of the sections that need no `repository`.
const DEFAULT_REPOSITORIES: [(&str, &str); 2] =
    [("pypi", "https://upload.pypi.org/legacy/"), ("testpypi", "https://test.pypi.org/legacy/")];

/// The settings of one package index.
pub struct Section {
    pub repository: Option<String>,
    pub username: Option<String>,
    pub password: Option<String>,
}

impl Section {
    pub fn of(pypirc: &str, name: &str) -> Self {
        let login = |key| value(pypirc, name, key).or_else(|| value(pypirc, "server-login", key));
        let default_url = || {
            DEFAULT_REPOSITORIES
                .iter()
                .find(|(other, _)| *other == name)
                .map(|(_, url)| (*url).into())
        };
        Self {
            repository: value(pypirc, name, "repository").or_else(default_url),
            username: login("username"),
            password: login("password"),
        }
    }
}

/// Looks up `key` in `section`. A value has no quotes or escapes, and `#` starts no comment in it.
fn value(pypirc: &str, section: &str, key: &str) -> Option<String> {
    let heading = format!("[{section}]");
    let lines = pypirc.lines().map(str::trim).skip_while(|line| *line != heading).skip(1);
    let mut pairs = lines
        .take_while(|line| !line.starts_with('['))
        .filter_map(|line| line.split_once(['=', ':']));
    pairs
        .find(|(name, _)| name.trim().eq_ignore_ascii_case(key))
        .map(|(_, value)| value.trim().into())
}
