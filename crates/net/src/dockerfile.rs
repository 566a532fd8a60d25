//! A Dockerfile, read far enough to know which images it uses, and to pin them.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use playbook_format::paths::locate;
use playbook_format::yaml::read_text;
use playbook_protocol::{Build, BuildSource, Failure, ImagePin};

use crate::image_name::ImageName;

pub struct Dockerfile {
    pub text: String,
}

/// A place that names an image.
struct Mention {
    image: String,
    /// The offset in the file at which the name ends. `None` if a build argument has the name.
    end: Option<usize>,
    /// False if only a later build needs the image, or if the name may be a stage's.
    is_used: bool,
}

/// An instruction, joined into one line.
#[derive(Default)]
struct Instruction {
    text: String,
    /// For each of the joined lines, the offsets of its end in `text` and in the file.
    line_ends: Vec<(usize, usize)>,
}

impl Instruction {
    /// Appends `line`, which is a part of `file`.
    fn push(&mut self, line: &str, file: &str) {
        self.text += line;
        self.line_ends.extend(end_of(line, file).map(|end| (self.text.len(), end)));
    }

    /// The offset in the file at which `part` of `text` ends.
    fn end_in_file(&self, part: &str) -> Option<usize> {
        let end = end_of(part, &self.text)?;
        let line = self.line_ends.partition_point(|(in_text, _)| *in_text < end);
        let (in_text, in_file) = self.line_ends.get(line)?;
        Some(in_file - (in_text - end))
    }
}

/// The offset at which `part` ends, if it is a slice of `whole`.
fn end_of(part: &str, whole: &str) -> Option<usize> {
    let start = part.as_ptr().addr().checked_sub(whole.as_ptr().addr())?;
    Some(start + part.len()).filter(|end| *end <= whole.len())
}

impl Dockerfile {
    /// The build argument that names BuildKit's frontend, in place of `# syntax=`.
    pub const FRONTEND: &str = "BUILDKIT_SYNTAX";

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

    /// The Dockerfile of `build`, as far as it is known before the build starts.
    pub fn foreseen(build: &Build) -> Option<Self> {
        let is_dockerfile = |(source, place): &&(String, String)| {
            let name = if place.is_empty() || place == "." || place == "./" {
                source.rsplit('/').next().unwrap_or(source)
            } else {
                place.trim_start_matches("./")
            };
            matches!(build.source, BuildSource::Usual) && name == "Dockerfile"
        };
        let injected = build.inject.iter().rfind(is_dockerfile);
        let path = injected.map(|(source, _)| locate(&build.folder, source));
        Self::read(build, path.or_else(|| Self::path(build)).as_deref()).ok()
    }

    /// The images that `build` uses, as far as they are known before the build starts.
    pub fn bases(build: &Build) -> Vec<String> {
        Self::foreseen(build).into_iter().flat_map(|dockerfile| dockerfile.images(build)).collect()
    }

    /// The pin that the lock file has for the base `image` of `build`.
    pub fn pin(build: &Build, image: &str) -> Option<ImagePin> {
        let pin = build.pins.by_name.get(&ImageName::parse(image).to_string());
        pin.copied().filter(|_| ImageName::can_move(image))
    }

    /// Every image that the build may run or copy from, for a policy to judge. A name that cannot be
    /// expanded keeps its `$`.
    pub fn images(&self, build: &Build) -> BTreeSet<String> {
        // Older builders know no here-documents, so the file is parsed both ways, and neither way
        // can hide an image.
        let mentions = [false, true].into_iter().flat_map(|heredocs| self.scan(build, heredocs));
        mentions.map(|mention| mention.image).collect()
    }

    /// The images that this build itself needs. Unlike `images`, the list has no guesses.
    pub fn used_images(&self, build: &Build) -> BTreeSet<String> {
        let used = self.scan(build, true).into_iter().filter(|mention| mention.is_used);
        used.map(|mention| mention.image).collect()
    }

    /// Returns the Dockerfile with a digest after each image whose pin `is_chosen`. All lines stay
    /// where they are.
    #[must_use]
    pub fn pinned(&self, build: &Build, is_chosen: impl Fn(&ImagePin) -> bool) -> Self {
        let mut text = String::new();
        let mut copied = 0;
        for Mention { image, end, is_used } in self.scan(build, true) {
            if let Some(end) = end.filter(|_| is_used) {
                text += &self.text[copied..end];
                text += &ImagePin::reference(Self::pin(build, &image).filter(&is_chosen), "");
                copied = end;
            }
        }
        Self { text: text + &self.text[copied..] }
    }

    /// Lists the places that name an image, in the order of the file.
    fn scan(&self, build: &Build, has_heredocs: bool) -> Vec<Mention> {
        let given: HashMap<_, _> = build.args.iter().cloned().collect();
        let written = self.directive("syntax").into_iter();
        let frontends = written.chain(given.get(Self::FRONTEND).map(String::as_str));
        let mut mentions = Vec::new();
        for image in frontends.filter_map(|text| text.split_whitespace().next()) {
            let end = end_of(image, &self.text);
            mentions.push(Mention { image: image.into(), end, is_used: true });
        }
        let mut scanner =
            ImageScanner { given: &given, arguments: HashMap::new(), stages: Vec::new() };
        for instruction in self.instructions(has_heredocs) {
            let words: Vec<_> = instruction.text.split_whitespace().collect();
            for (word, image) in scanner.scan(&words) {
                let is_trigger = words[0].eq_ignore_ascii_case("ONBUILD");
                let is_used = !is_trigger && !scanner.may_be_stage(&image);
                mentions.push(Mention { image, end: instruction.end_in_file(word), is_used });
            }
        }
        mentions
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

    fn instructions(&self, has_heredocs: bool) -> Vec<Instruction> {
        let escape = if self.directive("escape") == Some("`") { '`' } else { '\\' };
        let mut instructions = Vec::new();
        let mut current = Instruction::default();
        let mut lines = self.text.trim_start_matches('\u{FEFF}').lines();
        while let Some(line) = lines.next() {
            if line.trim().is_empty() || line.trim_start().starts_with('#') {
                continue;
            }
            if let Some(start) = line.trim_end().strip_suffix(escape) {
                current.push(start, &self.text);
                continue;
            }
            current.push(line, &self.text);
            let words = current.text.split_whitespace().filter(|_| has_heredocs);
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
}

impl ImageScanner<'_> {
    /// Returns each image that the instruction names, after the part of `words` that names it.
    fn scan<'w>(&mut self, words: &[&'w str]) -> Vec<(&'w str, String)> {
        let Some((instruction, rest)) = words.split_first() else { return Vec::new() };
        let (flags, rest) =
            rest.split_at(rest.iter().take_while(|word| word.starts_with("--")).count());
        match (instruction.to_uppercase().as_str(), rest) {
            ("ONBUILD", _) => self.scan(&words[1..]),
            ("ARG", _) if self.stages.is_empty() => {
                for word in shlex::split(&rest.join(" ")).unwrap_or_default() {
                    let (name, default) = word
                        .split_once('=')
                        .map_or((&*word, None), |(name, value)| (name, Some(value)));
                    let value =
                        self.given.get(name).cloned().or(default.map(|value| self.expand(value)));
                    self.arguments.extend(value.map(|value| (name.into(), value)));
                }
                Vec::new()
            }
            ("FROM", [word] | [word, _, _])
                if rest.get(1).is_none_or(|word| word.eq_ignore_ascii_case("as")) =>
            {
                let image = self.expand(&word.replace(['"', '\''], ""));
                let found = (!self.stages.contains(&image)).then_some((*word, image));
                self.stages.push(rest.get(2).unwrap_or(&"").to_lowercase());
                Vec::from_iter(found)
            }
            _ => {
                let options = flags.iter().flat_map(|flag| flag.split(','));
                options.filter_map(|option| Some((option, self.source(option)?))).collect()
            }
        }
    }

    /// The image that an `option` such as `--from=IMAGE` names.
    fn source(&self, option: &str) -> Option<String> {
        let option = option.replace(['"', '\'', '\\'], "");
        let (key, source) =
            option.trim_start_matches("--").trim_start_matches("mount=").split_once('=')?;
        let is_stage = self.stages.contains(&source.to_lowercase())
            || source.parse::<usize>().is_ok_and(|index| index < self.stages.len());
        (key.eq_ignore_ascii_case("from") && !is_stage).then(|| source.into())
    }

    /// Whether the builder's variables may turn `image` into the name of a stage, as in
    /// `FROM build-$TARGETARCH`.
    fn may_be_stage(&self, image: &str) -> bool {
        let Some((start, _)) = image.split_once('$') else { return false };
        let is_chosen_by_builder = !start.is_empty() || image.contains("TARGET");
        is_chosen_by_builder
            && !image.contains([':', '/'])
            && self.stages.iter().any(|stage| !stage.is_empty() && stage.starts_with(start))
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

    #[test]
    fn a_pin_is_written_after_each_name_that_the_build_uses() {
        let digest = playbook_protocol::Digest([0; 32]);
        let pin = ImagePin::Registry { digest, of_platform: None, needs_tag: false };
        let mut build = Build::default();
        build.pins.by_name.insert("docker.io/library/a:latest".into(), pin);
        for marked in [
            "# syntax=a%\nFROM --platform=a a% AS b\nFROM b\nFROM other\nFROM a@sha256:1",
            "\u{FEFF}ARG X=a\r\nFROM \\\r\n# a\r\n  $X%\\\r\n as a2\r\nFROM docker.io/a:latest%",
            "FROM \"a\"%\nCOPY --from=a% a a\nRUN --mount=from=a%,target=/a  echo  a",
            "FROM a% AS a\nFROM a\nCOPY --from=a x y",
            "FROM a%\nRUN <<END\nFROM a\nEND\nONBUILD COPY --from=a x y",
        ] {
            let pinned = Dockerfile { text: marked.replace('%', "") }.pinned(&build, |_| true);
            assert_eq!(pinned.text, marked.replace('%', &format!("@sha256:{digest}")));
        }
        let text = "FROM a AS b-amd64\nFROM b-$TARGETARCH\nFROM c:$TARGETARCH".into();
        let used = Dockerfile { text }.used_images(&build);
        assert_eq!(Vec::from_iter(used), ["a", "c:$TARGETARCH"]);
    }
}
