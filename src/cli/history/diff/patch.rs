//! Rebuilds two versions of a file from their patches against one base, without that base.

use std::collections::HashMap;

/// Stands for a line of the base that neither patch shows. Both versions have that line unchanged.
const UNKNOWN: &str = "…\n";

/// Git takes a file past 8 MiB for binary, so no hunk starts later.
const MAX_LINE: usize = 8 << 20;

/// A part of a patch, which replaces lines of the base.
struct Hunk<'a> {
    /// The index of the first line that is replaced.
    start: usize,
    before: Vec<&'a str>,
    after: Vec<&'a str>,
}

/// Returns the file after each of the two `patches`, with every line at its true number.
pub fn apply_both(patches: [&str; 2]) -> [String; 2] {
    let sides = patches.map(hunks);
    let base: HashMap<_, _> =
        sides.iter().flatten().flat_map(|hunk| (hunk.start..).zip(&hunk.before)).collect();
    let length = base.keys().max().map_or(0, |last| last + 1);
    let line = |index| base.get(&index).map_or(UNKNOWN, |line| line);
    sides.each_ref().map(|hunks| {
        let mut text = String::new();
        let mut next = 0;
        for hunk in hunks {
            text.extend((next..hunk.start).map(line).chain(hunk.after.iter().copied()));
            next = hunk.start + hunk.before.len();
        }
        text.extend((next..length).map(line));
        text
    })
}

fn hunks(patch: &str) -> Vec<Hunk<'_>> {
    let mut hunks: Vec<Hunk> = Vec::new();
    let mut lines = patch.split_inclusive('\n').peekable();
    while let Some(line) = lines.next() {
        // Git follows a line that has no line break with `\ No newline at end of file`.
        let has_break = lines.next_if(|next| next.starts_with('\\')).is_none();
        let line = if has_break { line } else { line.trim_end_matches('\n') };
        if let Some(range) = line.strip_prefix("@@ -") {
            let number = range.split([',', ' ']).next().and_then(|text| text.parse::<usize>().ok());
            let start = number.unwrap_or(0).saturating_sub(1).min(MAX_LINE);
            hunks.push(Hunk { start, before: Vec::new(), after: Vec::new() });
        } else if let Some(hunk) = hunks.last_mut() {
            // Under `diff.suppressBlankEmpty`, an empty line of context has no mark.
            let text = line.strip_prefix([' ', '+', '-']).unwrap_or(line);
            hunk.before.extend((!line.starts_with('+')).then_some(text));
            hunk.after.extend((!line.starts_with('-')).then_some(text));
        }
    }
    hunks
}

#[cfg(test)]
mod tests {
    use similar::TextDiff;

    use super::*;

    #[test]
    fn both_versions_come_back_with_each_line_in_its_place() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let base: Vec<_> =
                (0..random.usize(..40)).map(|number| format!("{number}\n")).collect();
            let versions = [(); 2].map(|()| {
                let edit = |line: &String| match random.u8(..30) {
                    0 => String::new(),
                    1 => format!("{line}-- new\n"),
                    _ => line.clone(),
                };
                let text: String = base.iter().map(edit).collect();
                if random.bool() { text } else { text.trim_end().into() }
            });
            let base = base.concat();
            let patches = versions.each_ref().map(|version| {
                TextDiff::from_lines(&base, version).unified_diff().header("a", "b").to_string()
            });
            let rebuilt = apply_both(patches.each_ref().map(String::as_str));
            assert_eq!(rebuilt[0] == rebuilt[1], versions[0] == versions[1]);
            for (rebuilt, version) in rebuilt.iter().zip(&versions) {
                let mut pairs = rebuilt.split_inclusive('\n').zip(version.split_inclusive('\n'));
                assert!(pairs.all(|(got, wanted)| got == wanted || got == UNKNOWN), "{patches:?}");
            }
        }
    }
}
