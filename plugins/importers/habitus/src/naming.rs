//! Implements `--uid`, which makes the names of a build's images unique.

use crate::flags::Flags;
use crate::manifest::Manifest;

/// Returns the image's `name`, with the `--uid` inserted before its tag.
pub fn image(name: &str, flags: &Flags) -> String {
    let Some(uid) = flags.get("uid") else { return name.into() };
    let tag = name.rfind(':').filter(|at| !name[*at..].contains('/')).unwrap_or(name.len());
    format!("{}-{uid}{}", &name[..tag], &name[tag..]).to_lowercase()
}

/// Rewrites the `FROM` and `COPY --from` of a Dockerfile to use the renamed images. A stage of the
/// Dockerfile hides a step's image of the same name.
pub fn dockerfile(text: &str, manifest: &Manifest, flags: &Flags) -> String {
    let mut stages = Vec::new();
    let rewrite = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let is = |instruction: &str| {
            words.first().is_some_and(|first| first.eq_ignore_ascii_case(instruction))
        };
        let mut plain = words.iter().copied().skip(1).filter(|word| !word.starts_with("--"));
        let used = if is("FROM") {
            plain.next()
        } else {
            words.iter().find_map(|word| word.strip_prefix("--from=")).filter(|_| is("COPY"))
        };
        let used = used.filter(|name| {
            !stages.contains(&name.to_lowercase())
                && manifest.steps().any(|step| step.image == *name)
        });
        stages.extend(plain.nth(1).filter(|_| is("FROM")).map(str::to_lowercase));
        used.map_or_else(
            || line.to_owned(),
            |name| {
                // `name` is a slice of `line`, so the two addresses give its offset.
                let at = name.as_ptr().addr() - line.as_ptr().addr();
                [&line[..at], &image(name, flags), &line[at + name.len()..]].concat()
            },
        )
    };
    text.split_inclusive('\n').map(rewrite).collect()
}
