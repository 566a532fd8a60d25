//! A Dockerfile, read far enough to know which images it uses.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use playbook_format::paths::locate;
use playbook_format::yaml::read_text;
use playbook_protocol::{Build, BuildSource, Failure};

pub struct Dockerfile {
    pub text: String,
}

impl Dockerfile {
    /// Whether the Dockerfile declares the build argument `argument`. In doubt, the result is true.
    pub fn declares(&self, argument: &str) -> bool {
        let mut is_continued = false;
        self.text
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
            .any(|line| {
                let words: Vec<_> = line.split([' ', '\t', '=', '"', '\'', '\\', '`']).collect();
                let is_declaration = is_continued || words[0].eq_ignore_ascii_case("ARG");
                is_continued = is_declaration && line.ends_with(['\\', '`']);
                is_declaration && words.contains(&argument)
            })
    }

    /// The path of the Dockerfile of `build`. `None` for an inline Dockerfile or an import.
    pub fn path(build: &Build) -> Option<PathBuf> {
        let context = locate(&build.folder, build.context.as_deref().unwrap_or("."));
        let candidates = match &build.source {
            BuildSource::Usual => ["Dockerfile", "dockerfile"].map(|name| locate(&context, name)),
            BuildSource::File(path) => [locate(&build.folder, path), locate(&context, path)],
            BuildSource::Inline(_) | BuildSource::Import(_) => return None,
        };
        candidates.iter().find(|path| path.exists()).or(candidates.first()).cloned()
    }

    /// Reads the Dockerfile of `build`, from `path` if the build has a file. An import counts as a
    /// build on `scratch`.
    pub fn read(build: &Build, path: Option<&Path>) -> Result<Self, Failure> {
        let text = match (&build.source, path) {
            (BuildSource::Inline(text), _) => text.clone(),
            (_, Some(path)) if path.is_file() => read_text(path)?,
            (_, Some(path)) => {
                return Err(Failure::invalid(format!(
                    "there is no Dockerfile at {}",
                    path.display()
                ))
                .hint("name one with `dockerfile`, or write it under `inline`"));
            }
            (_, None) => "FROM scratch".into(),
        };
        Ok(Self { text })
    }

    /// The images that `build` uses, as far as they are known before the build starts.
    pub fn bases(build: &Build) -> Vec<String> {
        let dockerfile = Self::read(build, Self::path(build).as_deref());
        dockerfile.map(|dockerfile| Vec::from_iter(dockerfile.images(build))).unwrap_or_default()
    }

    /// Every image that the build runs or copies from. A name that cannot be expanded keeps its
    /// `$`.
    pub fn images(&self, build: &Build) -> BTreeSet<String> {
        let given: HashMap<_, _> = build.args.iter().cloned().collect();
        let frontends = self
            .directive("syntax")
            .into_iter()
            .chain(given.get("BUILDKIT_SYNTAX").map(String::as_str));
        let mut images: BTreeSet<_> =
            frontends.filter_map(|text| text.split_whitespace().next()).map(Into::into).collect();
        // Older builders know no here-documents, so the file is parsed both ways, and neither way
        // can hide an image.
        for has_heredocs in [false, true] {
            let mut scanner = ImageScanner {
                given: &given,
                arguments: HashMap::new(),
                stages: Vec::new(),
                images: &mut images,
            };
            self.instructions(has_heredocs).iter().for_each(|line| scanner.scan(line));
        }
        images
    }

    /// The value of a comment such as `# syntax=...` among the first lines.
    fn directive(&self, name: &str) -> Option<&str> {
        let lines = self.text.trim_start_matches('\u{FEFF}').lines().map(str::trim);
        let comments = lines.map_while(|line| line.strip_prefix('#').or(line.strip_prefix("//")));
        let is_known = |key: &str| {
            ["syntax", "escape", "check"].iter().any(|known| key.trim().eq_ignore_ascii_case(known))
        };
        let directives =
            comments.skip_while(|comment| name == "syntax" && comment.starts_with('!'));
        let mut pairs = directives
            .map_while(|comment| comment.split_once('=').filter(|(key, _)| is_known(key)));
        let as_json =
            (name == "syntax" && self.text.trim_start().starts_with('{')).then_some("$syntax");
        pairs
            .find(|(key, _)| key.trim().eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
            .or(as_json)
    }

    /// The instructions, each joined into one line.
    fn instructions(&self, has_heredocs: bool) -> Vec<String> {
        let escape = if self.directive("escape") == Some("`") { '`' } else { '\\' };
        let mut instructions = Vec::new();
        let mut current = String::new();
        let mut lines = self.text.trim_start_matches('\u{FEFF}').lines();
        while let Some(line) = lines.next() {
            if line.trim().is_empty() || line.trim_start().starts_with('#') {
                continue;
            }
            if let Some(start) = line.trim_end().strip_suffix(escape) {
                current += start;
                continue;
            }
            current += line;
            let words = current.split_whitespace().filter(|_| has_heredocs);
            for end in words
                .filter_map(|word| word.trim_start_matches(char::is_numeric).strip_prefix("<<"))
            {
                let end = end.trim_start_matches('-').replace(['"', '\''], "");
                if let Some(length) =
                    lines.clone().position(|line| line.trim_start_matches('\t') == end)
                {
                    lines.nth(length);
                }
            }
            instructions.push(std::mem::take(&mut current));
        }
        instructions.push(current);
        instructions
    }
}

/// Collects the images that a Dockerfile's instructions name.
struct ImageScanner<'a> {
    /// The build arguments that the step gives.
    given: &'a HashMap<String, String>,
    /// The arguments declared before the first stage, which alone count for `FROM`.
    arguments: HashMap<String, String>,
    /// The name of each stage in lower case. An unnamed stage has an empty name.
    stages: Vec<String>,
    images: &'a mut BTreeSet<String>,
}

impl ImageScanner<'_> {
    fn scan(&mut self, line: &str) {
        let words: Vec<_> = line.split_whitespace().collect();
        let Some((instruction, rest)) = words.split_first() else { return };
        let (flags, rest) =
            rest.split_at(rest.iter().take_while(|word| word.starts_with("--")).count());
        match (instruction.to_uppercase().as_str(), rest) {
            ("ONBUILD", _) => self.scan(&words[1..].join(" ")),
            ("ARG", _) if self.stages.is_empty() => {
                for word in shlex::split(&rest.join(" ")).unwrap_or_default() {
                    let (name, default) = word
                        .split_once('=')
                        .map_or((&*word, None), |(name, value)| (name, Some(value)));
                    let value =
                        self.given.get(name).cloned().or(default.map(|value| self.expand(value)));
                    self.arguments.extend(value.map(|value| (name.into(), value)));
                }
            }
            ("FROM", [image] | [image, _, _])
                if rest.get(1).is_none_or(|word| word.eq_ignore_ascii_case("as")) =>
            {
                let image = self.expand(&image.replace(['"', '\''], ""));
                if !self.stages.contains(&image) {
                    self.images.insert(image);
                }
                self.stages.push(rest.get(2).unwrap_or(&"").to_lowercase());
            }
            _ => {
                for flag in flags.iter().map(|flag| flag.replace(['"', '\'', '\\'], "")) {
                    let options =
                        flag.trim_start_matches("--").trim_start_matches("mount=").split(',');
                    let sources = options
                        .filter_map(|option| option.split_once('='))
                        .filter(|(key, _)| key.eq_ignore_ascii_case("from"));
                    let is_stage = |source: &str| {
                        self.stages.contains(&source.to_lowercase())
                            || source.parse::<usize>().is_ok_and(|index| index < self.stages.len())
                    };
                    self.images.extend(
                        sources
                            .filter(|(_, source)| !is_stage(source))
                            .map(|(_, source)| source.into()),
                    );
                }
            }
        }
    }

    /// Expands `$NAME`, `${NAME}`, `${NAME:-DEFAULT}` and `${NAME:+OTHER}`.
    fn expand(&self, text: &str) -> String {
        let Some((before, after)) = text.split_once('$') else { return text.into() };
        let is_name = |c: char| c.is_alphanumeric() || c == '_';
        let (inner, rest) = match after.strip_prefix('{').and_then(|braced| braced.split_once('}'))
        {
            Some(parts) => parts,
            None => after.split_at(after.find(|c| !is_name(c)).unwrap_or(after.len())),
        };
        let (name, operation) = inner.split_at(inner.find(|c| !is_name(c)).unwrap_or(inner.len()));
        let value = self.arguments.get(name).filter(|value| !value.is_empty()).cloned();
        // The builder itself gives such names a value.
        let is_automatic =
            value.is_none() && (name.starts_with("TARGET") || name.starts_with("BUILD"));
        let expanded = match (operation.split_at_checked(2), value) {
            _ if is_automatic || name.is_empty() || operation.contains("${") => return text.into(),
            (_, value) if operation.is_empty() => value.unwrap_or_default(),
            (Some((":-", default)), value) => value.unwrap_or_else(|| self.expand(default)),
            (Some((":+", other)), value) => value.map(|_| self.expand(other)).unwrap_or_default(),
            _ => return text.into(),
        };
        format!("{before}{expanded}{}", self.expand(rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_name_an_image_is_found() {
        let build = Build { args: vec![("GIVEN".into(), "g".into())], ..Build::default() };
        for (text, expected) in [
            ("from --platform=x a as One\nFROM one\nCOPY --from=ONE x y\nCOPY --from=0 x y", "a"),
            (
                "FROM a\nCOPY --chown=1 --from=\"b\" x y\nRUN --mount=type=bind,from=c,target=/c true",
                "a b c",
            ),
            (
                "ARG A=a GIVEN=no\nARG B=\"${A}b\"\nFROM $B:${GIVEN}${NONE:-1}\nARG A=late\nFROM $A",
                "a ab:g1",
            ),
            // An argument that no `ARG` declares is empty, even if the build gives it a value.
            ("FROM ${GIVEN}a${TARGETARCH}\nFROM b${A#c}", "a${TARGETARCH} b${A#c}"),
            (
                "# syntax = a/b:1\n# escape=`\nFR`\n# comment\nOM `\n c\r\nRUN \\\nFROM d",
                "a/b:1 c d",
            ),
            ("FROM a\nRUN <<END\nfrom x import y\nFROM a AS b\nEND\nFROM b", "a b"),
            ("FROM a\nONBUILD COPY --from=b x y", "a b"),
        ] {
            let images = Dockerfile { text: text.into() }.images(&build);
            assert_eq!(Vec::from_iter(images).join(" "), expected, "{text}");
        }
    }
}
