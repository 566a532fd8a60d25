//! Flattens requirements files into a recipe, so that the recipe changes whenever one of them does.

use std::path::{Path, PathBuf};

use playbook_format::expression::Unresolved;
use playbook_format::lookalike::Lookalike;
use playbook_format::paths::{expand_home, resolve};

use super::reader::{Reader, spelled};

const MAX_FILES: usize = 200;
const MAX_LINES: usize = 50_000;

const ARCHIVES: [&str; 5] = [".whl", ".tar.gz", ".tar.bz2", ".tgz", ".zip"];

/// Where the lines of requirements come from.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    /// The folder of their file, from which includes start.
    pub folder: &'a Path,
    /// The folder from which the paths of packages start, which for pip is the working directory.
    pub start: &'a Path,
    pub are_constraints: bool,
}

impl Default for Origin<'_> {
    fn default() -> Self {
        Self { folder: "".as_ref(), start: "".as_ref(), are_constraints: false }
    }
}

impl Reader<'_> {
    pub(super) fn add_requirements_file(
        &mut self,
        path: &Path,
        origin: Origin,
    ) -> Result<(), Unresolved> {
        if !self.included.insert((resolve(&self.base.join(path)), origin.are_constraints)) {
            return Ok(());
        } else if self.included.len() > MAX_FILES {
            let message = format!("the requirements are past the limit of {MAX_FILES} files");
            return Err(self.error(message, "merge some of the files"));
        } else if path.extension().is_some_and(|extension| extension == "toml") {
            let message = format!("{} is not a requirements file", path.display());
            return Err(self.error(message, "name its folder under `project`, or under `packages`"));
        }
        let text = (self.read)(path)?;
        let folder = path.parent().unwrap_or(origin.folder);
        self.add_requirements(&text.source.text, Origin { folder, ..origin })
    }

    pub(super) fn add_requirements(
        &mut self,
        text: &str,
        origin: Origin,
    ) -> Result<(), Unresolved> {
        for line in logical_lines(text) {
            self.lines += 1;
            if self.lines > MAX_LINES {
                let message = format!("the requirements are past the limit of {MAX_LINES} lines");
                return Err(self.error(message, "list only the packages that the step needs"));
            }
            self.add_line(line, origin)?;
        }
        Ok(())
    }

    fn add_line(&mut self, line: String, origin: Origin) -> Result<(), Unresolved> {
        if let Some((_, found)) = Lookalike::in_code(&line).next() {
            let message = format!("the requirement `{line}` has {}", found.name());
            return Err(self.error(message, found.fix()));
        }
        let (option, value) = split_option(&line);
        let line = match option {
            "-r" | "--requirement" | "-c" | "--constraint" if !value.contains("://") => {
                let are_constraints = origin.are_constraints || option.contains("-c");
                let path = origin.folder.join(expand_home(value));
                return self.add_requirements_file(&path, Origin { are_constraints, ..origin });
            }
            // The file could change unnoticed, and a ready environment would then be out of date.
            "-r" | "--requirement" | "-c" | "--constraint" => {
                let message = format!("the requirements take a file from a URL with `{option}`");
                return Err(self.error(message, "download that file, and include your copy"));
            }
            "-e" | "--editable" => format!("-e {}", self.with_local(value, true, origin)),
            "-f" | "--find-links" => {
                self.add_find_links(value, origin.folder);
                return Ok(());
            }
            "" => self.with_local(&line, false, origin),
            _ => {
                self.recipe.options.push(line);
                return Ok(());
            }
        };
        let recipe = &mut self.recipe;
        let list =
            if origin.are_constraints { &mut recipe.constraints } else { &mut recipe.requirements };
        list.push(line);
        Ok(())
    }

    /// Adds a page or a folder of packages. A folder is looked for in `folder` first.
    pub(super) fn add_find_links(&mut self, place: &str, folder: &Path) {
        let found = [folder.join(place), place.into()].into_iter().find(|path| self.exists(path));
        let place = found.as_deref().map_or_else(|| place.into(), spelled);
        self.recipe.options.push(format!("--find-links {place}"));
        self.needed_paths.extend(found);
    }

    /// Notes the local package that `requirement` names, if any, and returns the requirement with
    /// a path that starts from the step's folder.
    fn with_local(&mut self, requirement: &str, is_editable: bool, origin: Origin) -> String {
        let Some((written, path)) = local_path(requirement, is_editable) else {
            return requirement.into();
        };
        let path = origin.start.join(path);
        self.add_local(&path, is_editable);
        if origin.start.as_os_str().is_empty() {
            return requirement.into();
        }
        requirement.replacen(written, &spelled(&path), 1)
    }
}

/// The lines of `text` without comments, and with continued lines joined. They end one line past
/// the limit.
fn logical_lines(text: &str) -> Vec<String> {
    let mut lines = Vec::new();
    let mut pending = String::new();
    for line in text.lines().chain([""]) {
        if lines.len() > MAX_LINES {
            break;
        }
        let is_comment =
            |at: &usize| line[..*at].chars().next_back().is_none_or(char::is_whitespace);
        let end = line.match_indices('#').map(|(at, _)| at).find(is_comment);
        let line = line[..end.unwrap_or(line.len())].trim();
        if let Some(start) = line.strip_suffix('\\') {
            pending += start.trim_end();
            pending.push(' ');
        } else {
            let whole = std::mem::take(&mut pending) + line;
            lines.extend((!whole.trim().is_empty()).then(|| whole.trim().into()));
        }
    }
    lines
}

/// Splits a line into its option and that option's value. The option of a package is empty.
fn split_option(line: &str) -> (&str, &str) {
    let end = match line.strip_prefix('-') {
        Some(long) if long.starts_with('-') => line.find([' ', '\t', '=']).unwrap_or(line.len()),
        Some(short) => 1 + short.chars().next().map_or(0, char::len_utf8),
        None => 0,
    };
    let (option, value) = line.split_at(end);
    (option, value.trim_start_matches([' ', '\t', '=']).trim_matches(['"', '\'']))
}

/// The part of `requirement` that is a path or a `file:` URL, and the path that it stands for.
fn local_path(requirement: &str, is_editable: bool) -> Option<(&str, PathBuf)> {
    let is_name = |name: &str| !name.contains(['/', ':']);
    let named = requirement.split_once('@').filter(|(name, _)| is_name(name));
    let target = named.map_or(requirement, |(_, target)| target);
    let target = target.split(';').next()?.split(" --").next()?.split("#egg=").next()?.trim();
    let written =
        target.strip_suffix(']').and_then(|it| it.rsplit_once('[')).map_or(target, |it| it.0);
    let url = written.strip_prefix("file://").or(written.strip_prefix("file:"));
    let path = url.map_or_else(|| written.into(), |path| path.replace("%20", " "));
    let is_path = is_editable
        || named.is_some()
        || path.starts_with(['.', '~'])
        || path.contains('/')
        || ARCHIVES.iter().any(|ending| path.ends_with(ending));
    let in_project = path.split_once("${PROJECT_ROOT}").map(|(_, rest)| format!(".{rest}"));
    (is_path && !path.contains("://")).then(|| (written, expand_home(&in_project.unwrap_or(path))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_are_dropped_and_continued_lines_joined() {
        let text = "# all\na==1 \\\n  --hash=x  # why\n\nb @ https://h/b.zip#sha256=1\nc \\";
        assert_eq!(logical_lines(text), ["a==1 --hash=x", "b @ https://h/b.zip#sha256=1", "c"]);
    }

    #[test]
    fn a_local_package_is_found_in_each_spelling() {
        for requirement in [
            "./lib",
            "./lib[extra] ; python_version > '3'",
            "mine @ ./lib",
            "mine[extra] @ file:./lib",
            "mine @ file://${PROJECT_ROOT}/lib",
        ] {
            assert_eq!(
                local_path(requirement, false).unwrap().1,
                Path::new("./lib"),
                "{requirement}"
            );
        }
        for requirement in ["lib", "lib[a]>=1", "lib @ git+https://h/lib@v1", "https://u@h/a.whl"] {
            assert_eq!(local_path(requirement, false), None, "{requirement}");
        }
    }
}
