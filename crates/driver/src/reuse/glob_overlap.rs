//! Tells whether two globs are likely to match the same file, without looking at any file.

use std::path::Path;

use playbook_format::pattern::glob_covers;

/// The parts of an absolute path, in which `*` and `**` are the only wildcards.
pub struct PathPattern(Vec<String>);

impl PathPattern {
    pub fn of(path: &Path) -> Self {
        Self(path.iter().map(|name| name.to_string_lossy().into()).collect())
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        paths_meet(&self.0, &other.0)
    }
}

/// A pattern that ends first stands for a folder with all that is in it.
fn paths_meet(one: &[String], two: &[String]) -> bool {
    // A last name with an extension is taken for a file, or else `**/*.o` would overlap everything.
    let is_file = |parts: &[String]| matches!(parts, [name] if name.contains('.'));
    let spans = |deep: &[String], other: &[String]| {
        paths_meet(&deep[1..], other) || !is_file(other) && paths_meet(deep, &other[1..])
    };
    match (one.first(), two.first()) {
        (Some(first), Some(_)) if first == "**" => spans(one, two),
        (Some(_), Some(second)) if second == "**" => spans(two, one),
        (Some(first), Some(second)) => {
            names_meet(first, second) && paths_meet(&one[1..], &two[1..])
        }
        _ => true,
    }
}

fn names_meet(one: &str, two: &str) -> bool {
    if !one.contains('*') && !two.contains('*') {
        return one == two;
    } else if glob_covers(one, two) || glob_covers(two, one) {
        return true;
    }
    let [one, two] = [one, two].map(|name| name.split('*').collect::<Vec<_>>());
    let ([start, middle @ .., end], [other_start, other_middle @ .., other_end]) =
        (&one[..], &two[..])
    else {
        return false;
    };
    // `*north*` and `*south*` are meant for different files, although one name could have both words.
    (middle.is_empty() || other_middle.is_empty())
        && (start.starts_with(other_start) || other_start.starts_with(start))
        && (end.ends_with(other_end) || other_end.ends_with(end))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn overlap(pair: &str) -> bool {
        let (one, two) = pair.split_once(' ').unwrap();
        let [one, two] = [one, two].map(|glob| PathPattern::of(glob.as_ref()));
        assert_eq!(one.overlaps(&two), two.overlaps(&one), "{pair}");
        one.overlaps(&two)
    }

    #[test]
    fn globs_overlap_if_one_file_could_well_match_both() {
        for pair in
            ["d d/a", "d/* d/a.pt", "d **/*.pt", "a* *b", "d/*/a d/1", "**/a d/**", "m1* m10*"]
        {
            assert!(overlap(pair), "{pair}");
        }
        for pair in
            ["a b", "a* b*", "*1.pt *2.pt", "*a* *b*", "**/*.o **/*.a", "**/*.o d/a.c", "*.o d/*"]
        {
            assert!(!overlap(pair), "{pair}");
        }
    }
}
