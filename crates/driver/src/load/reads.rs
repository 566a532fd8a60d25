//! Finds the context keys that a step's code reads, by scanning the code's text.

use std::collections::HashSet;
use std::io::Read;
use std::path::Path;

use playbook_format::paths::locate;
use playbook_format::yaml::Node;
use playbook_protocol::Action;

use super::{LoadedStep, StepKind};

const CONTEXT_VARIABLE: &str = "PLAYBOOK_CONTEXT";

/// How many bytes of a file are scanned.
const MAX_BYTES: u64 = 4 << 20;

/// Methods whose first argument is a key.
const BY_KEY: [&str; 5] = ["get", "pop", "setdefault", "fetch", "dig"];

/// The context keys that one step's code may read.
#[derive(Clone, Default)]
pub struct ContextReads {
    /// Whether the code passes the context on or iterates over it, and so may read any key.
    is_whole: bool,
    keys: HashSet<String>,
}

impl ContextReads {
    pub fn of(step: &LoadedStep) -> Self {
        let whole = |is_whole| Self { is_whole, ..Self::default() };
        let named = |keys: &[&str]| Self {
            keys: keys.iter().map(|key| (*key).into()).collect(),
            is_whole: false,
        };
        match &step.kind {
            StepKind::Group => whole(false),
            _ if !step.transformers.is_empty() => whole(true),
            StepKind::Call(action) => match &**action {
                Action::Python(function) | Action::Runner { function, .. } => {
                    Self::of_function(&text_of(&function.source), &function.name)
                }
                _ => match step.schema() {
                    Some((_, schema)) => Self {
                        is_whole: !schema.is_closed(),
                        ..named(&schema.keys().collect::<Vec<_>>())
                    },
                    None => whole(true),
                },
            },
            StepKind::Run(run) => whole(opens_the_context(run, step)),
            StepKind::BuiltIn(name, _) => match name.as_str() {
                // The command of an image, and a dump, may use any key.
                "sys_ctxdump" | "sys_command" => whole(true),
                "sys_exit" => named(&["exit_code"]),
                "sys_fork" => named(&["grid", "resource"]),
                "sys_vars" => named(&["states"]),
                "sys_shell" => Self {
                    is_whole: step
                        .spec
                        .written
                        .get("bash")
                        .is_some_and(|words| opens_the_context(words, step)),
                    ..named(&["bash"])
                },
                _ => whole(false),
            },
        }
    }

    pub fn may_read(&self, key: &str) -> bool {
        self.is_whole || self.names(key)
    }

    /// Whether the code spells out `key`.
    pub fn names(&self, key: &str) -> bool {
        self.keys.contains(key)
    }

    /// Scans the whole file, since `function` may pass the context to another function there.
    fn of_function(text: &str, function: &str) -> Self {
        let is_code =
            |line: &&str| !["#", "//"].iter().any(|sign| line.trim_start().starts_with(sign));
        let code = text.lines().filter(is_code).collect::<Vec<_>>().join("\n");
        let parameter = parameter_of(&code, function);
        let mut reads = Self {
            is_whole: parameter.is_none() || code.contains(CONTEXT_VARIABLE),
            ..Self::default()
        };
        // Bash has no parameters, and always calls its array `ctx`.
        let name = parameter.filter(|name| !name.is_empty()).unwrap_or("ctx");
        for at in occurrences(&code, name)
            .filter(|at| !is_declared(&code[..*at], &code[at + name.len()..]))
        {
            match accessed_key(&code[at + name.len()..], code[..at].ends_with("${")) {
                Some(key) => drop(reads.keys.insert(key.into())),
                None => reads.is_whole = true,
            }
        }
        reads
    }
}

fn text_of(path: &Path) -> String {
    let mut bytes = Vec::new();
    if path.is_file() {
        // A file that cannot be read shows no key.
        let _ =
            std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes));
    }
    String::from_utf8_lossy(&bytes).into()
}

/// Whether a script, or a file that the script names, mentions `PLAYBOOK_CONTEXT`.
fn opens_the_context(run: &Node, step: &LoadedStep) -> bool {
    let cwd = locate(&step.folder, step.spec.options.cwd.as_deref().unwrap_or("."));
    let words = run
        .texts()
        .flat_map(|text| text.split(|c: char| c.is_whitespace() || "\"';&|()<>=".contains(c)));
    let mut files = words.filter(|word| !word.is_empty()).collect::<HashSet<_>>().into_iter();
    run.texts().any(|text| text.contains(CONTEXT_VARIABLE))
        || files.any(|word| text_of(&locate(&cwd, word)).contains(CONTEXT_VARIABLE))
}

fn is_in_a_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn split_name(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c| !is_in_a_name(c)).unwrap_or(text.len()))
}

/// The offsets at which `name` stands as a whole word.
fn occurrences<'a>(code: &'a str, name: &'a str) -> impl Iterator<Item = usize> {
    let is_whole = move |at: &usize| {
        !code[..*at].ends_with(is_in_a_name) && !code[at + name.len()..].starts_with(is_in_a_name)
    };
    code.match_indices(name).map(|(at, _)| at).filter(is_whole)
}

/// Returns the name of the function's first parameter, or an empty text if there is no parameter.
/// Returns `None` if the parameter is not a plain name.
fn parameter_of<'a>(code: &'a str, function: &str) -> Option<&'a str> {
    let defined = occurrences(code, function).find_map(|at| {
        let before = code[..at].trim_end_matches([' ', '\t']);
        let after = code[at + function.len()..].trim_start_matches([' ', '\t']);
        if before.ends_with("def")
            || before.ends_with("function")
            || before.is_empty() && after.starts_with("()")
            || before.ends_with('\n') && after.starts_with("()")
        {
            return Some(after);
        }
        let value = after.strip_prefix("<-").or(after.strip_prefix('='))?.trim_start();
        let value = value.trim_start_matches("async").trim_start();
        value.strip_prefix("function").or(value.lines().next()?.contains("=>").then_some(value))
    })?;
    let inside = defined
        .trim_start_matches(' ')
        .strip_prefix('(')
        .map_or(defined.trim_start_matches(' '), str::trim_start);
    match split_name(inside) {
        ("", rest) => (rest.starts_with([')', '\n'])
            || rest.starts_with('{') && !defined.trim_start().starts_with('('))
        .then_some(""),
        (name, _) => Some(name),
    }
}

/// Whether the name between `before` and `after` is the first parameter in a definition.
fn is_declared(before: &str, after: &str) -> bool {
    let is_arrow = after.trim_start().trim_start_matches(')').trim_start().starts_with("=>");
    let Some(head) = before.trim_end().strip_suffix('(').map(str::trim_end) else {
        return is_arrow;
    };
    let keyword = head.trim_end_matches(is_in_a_name).trim_end();
    is_arrow
        || head.ends_with("function")
        || keyword.ends_with("def")
        || keyword.ends_with("function")
}

/// The key that is accessed by `after`, the code that follows the context's name.
fn accessed_key(after: &str, is_bash: bool) -> Option<&str> {
    if let Some(inside) = after.strip_prefix('[') {
        let inside = inside.trim_start_matches('[');
        let bare = split_name(inside).0;
        return quoted_key(inside).or((is_bash && !bare.is_empty()).then_some(bare));
    }
    match split_name(after.trim_start_matches('?').strip_prefix(['.', '$'])?) {
        (method, rest) if rest.starts_with('(') => {
            quoted_key(&rest[1..]).filter(|_| BY_KEY.contains(&method))
        }
        // Ruby calls methods without parentheses, so these names are not keys.
        (
            "" | "each" | "each_pair" | "keys" | "values" | "map" | "to_h" | "to_json" | "inspect",
            _,
        ) => None,
        (key, _) => Some(key),
    }
}

/// Parses a key in quotes, or a Ruby symbol. In Bash, a dot starts a nested key.
fn quoted_key(text: &str) -> Option<&str> {
    match text.trim_start().split_at_checked(1)? {
        (":", rest) => Some(split_name(rest).0),
        (quote @ ("\"" | "'"), rest) => {
            rest.split_once(quote)?.0.split('.').next().filter(|key| !key.contains(['$', '{']))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_of_a_context_key_is_found_in_each_language() {
        for code in [
            "def f(ctx):\n    print(ctx.image)",
            "def f(\n    config: dict,\n):\n    return config.get('image', 1)",
            "def f(c): return c[\"image\"]",
            "function f(ctx) { return ctx?.image }",
            "const f = async (c) => c.image",
            "def f(ctx) = ctx[:image]",
            "f <- function(ctx) ctx$image",
            "f() { echo \"${ctx[image]}\"; }",
            "function f { echo ${ctx[image.tag]}; }",
        ] {
            let reads = ContextReads::of_function(code, "f");
            assert!(reads.may_read("image") && !reads.may_read("dir"), "{code}");
        }
    }

    #[test]
    fn code_that_passes_the_context_on_may_read_any_key() {
        for code in [
            "def f(ctx): train(**ctx)",
            "def f(ctx): return ctx[name]",
            "def f(ctx): return list(ctx.items())",
            "def f(*arguments): pass",
            "function f({dir}) {}",
            "f() { echo \"${!ctx[@]}\"; }",
        ] {
            assert!(ContextReads::of_function(code, "f").may_read("dir"), "{code}");
        }
    }

    #[test]
    fn a_name_outside_a_context_access_is_not_a_read() {
        let code = "# ctx.image\ndef f(ctx):\n    image = load(ctx.path)\n    return other.image";
        assert!(!ContextReads::of_function(code, "f").may_read("image"));
    }
}
