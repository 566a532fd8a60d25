//! Finds the `import` statements of Python code. A statement that this scan misses makes the plugin
//! fail to load, and so leads to a build from scratch.

/// The modules that every blank holds, so that importing one more of them needs no new blank.
pub const COMMON: [&str; 44] = [
    "__future__",
    "abc",
    "base64",
    "bisect",
    "collections",
    "collections.abc",
    "contextlib",
    "copy",
    "csv",
    "dataclasses",
    "datetime",
    "decimal",
    "enum",
    "fnmatch",
    "fractions",
    "functools",
    "glob",
    "hashlib",
    "heapq",
    "hmac",
    "io",
    "itertools",
    "json",
    "logging",
    "math",
    "operator",
    "os",
    "os.path",
    "pathlib",
    "pprint",
    "random",
    "re",
    "secrets",
    "shlex",
    "shutil",
    "statistics",
    "string",
    "struct",
    "sys",
    "textwrap",
    "time",
    "typing",
    "urllib.parse",
    "uuid",
];

/// `import MODULE`, or `from MODULE import NAMES`.
#[derive(Debug, PartialEq)]
pub struct Import {
    pub module: String,
    pub names: Vec<String>,
}

pub fn is_built_in(module: &str) -> bool {
    COMMON.contains(&module)
}

/// Lists the absolute imports of `text`, also those inside functions.
pub fn scan(text: &str) -> Vec<Import> {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace("\\\n", " ");
    let mut lines = text.lines().map(|line| line.split('#').next().unwrap_or_default());
    let mut imports = Vec::new();
    while let Some(line) = lines.next() {
        for statement in line.split([';', ':']).map(str::trim) {
            if let Some(list) = statement.strip_prefix("import ") {
                let modules = names_in(list).into_iter();
                imports.extend(modules.map(|module| Import { module, names: Vec::new() }));
            } else if let Some(rest) = statement.strip_prefix("from ")
                && let Some((module, list)) = rest.split_once(" import")
                && is_name(module.trim())
            {
                let mut list = list.to_owned();
                while list.contains('(')
                    && !list.contains(')')
                    && let Some(more) = lines.next()
                {
                    list.push_str(more);
                }
                let names = names_in(&list.replace(['(', ')'], " "));
                imports.push(Import { module: module.trim().into(), names });
            }
        }
    }
    imports
}

/// The names in `a, b.c as d`, without their aliases.
fn names_in(list: &str) -> Vec<String> {
    let name = |item: &str| match item.split_whitespace().collect::<Vec<_>>()[..] {
        [name] | [name, "as", _] if is_name(name) => Some(name.to_owned()),
        _ => None,
    };
    list.split(',').filter_map(name).collect()
}

fn is_name(text: &str) -> bool {
    let is_legal = |c: char| c.is_alphanumeric() || c == '_';
    text.split('.').all(|part| !part.is_empty() && part.chars().all(is_legal))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_import_is_found_and_prose_is_not() {
        let text = indoc::indoc! {r#"
            import a, b.c as d  # import no
            from e.f import (
                g,  # why
                h as i,
            )
            from . import sibling
            def late():
                """import the file, from its folder import it."""
                try: import j; import \
                    k
        "#};
        let found = scan(text).into_iter();
        let found: Vec<_> =
            found.map(|Import { module, names }| format!("{module}{names:?}")).collect();
        assert_eq!(found, ["a[]", "b.c[]", r#"e.f["g", "h"]"#, "j[]", "k[]"]);
    }
}
