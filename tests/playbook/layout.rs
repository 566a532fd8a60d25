//! The shape of the code, as ARCHITECTURE.md gives it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::support::repository;

/// Each module may use only those after it.
const ORDER: [&str; 31] = [
    "main",
    "cli",
    "kit",
    "report",
    "schedule",
    "reuse",
    "journal",
    "plan",
    "load",
    "policy",
    "agent",
    "delivery",
    "route",
    "action",
    "plugin",
    "registry",
    "docker",
    "gpu",
    "http",
    "context",
    "spec",
    "expression",
    "mask",
    "yaml",
    "diagnostic",
    "channel",
    "pattern",
    "inbox",
    "lock",
    "protected",
    "folders",
];

fn files(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(
            path.extension().is_some_and(|extension| extension == "rs").then(|| path.to_owned()),
        ),
    }
}

/// Each source file's module, path within `src`, and code without comments.
fn sources() -> Vec<(String, PathBuf, String)> {
    let src = repository("src");
    let source = |file: PathBuf| {
        let path = file.strip_prefix(&src).unwrap().to_owned();
        let module = Path::new(path.iter().next().unwrap())
            .file_stem()
            .unwrap()
            .to_string_lossy()
            .into_owned();
        let text = fs::read_to_string(file).unwrap();
        let code: Vec<_> =
            text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        (module, path, code.join("\n"))
    };
    files(&src).into_iter().map(source).collect()
}

/// The modules that `code` names after `crate::`, alone or in braces.
fn used(code: &str) -> BTreeSet<&str> {
    let is_name = |c: char| c.is_alphanumeric() || c == '_';
    let mut modules = BTreeSet::new();
    for rest in code.split("crate::").skip(1) {
        let list =
            rest.strip_prefix('{').map_or(&rest[..rest.find(|c| !is_name(c)).unwrap()], |list| {
                list.split(';').next().unwrap()
            });
        modules.extend(list.split(|c| !is_name(c)).filter(|name| rank(name).is_some()));
    }
    modules
}

fn rank(module: &str) -> Option<usize> {
    ORDER.iter().position(|name| *name == module)
}

#[test]
fn each_module_uses_only_those_below_it() {
    assert_eq!(
        used("use crate::cli::x; use crate::{plan, yaml::Node};"),
        ["cli", "plan", "yaml"].into()
    );
    for (module, path, code) in sources() {
        let own = rank(&module)
            .unwrap_or_else(|| panic!("give the module {module} a place in the order"));
        for other in used(&code) {
            assert!(rank(other) >= Some(own), "{} uses {other}, which is above it", path.display());
        }
        assert!(
            !code.contains("super::super"),
            "{} must say `crate::`, for this test to see",
            path.display()
        );
    }
}

#[test]
fn nothing_goes_around_the_policy() {
    let ways = [
        ("Agent::new", "agent"),
        ("host_call(", "action"),
        ("Call {", "action"),
        ("prepare(wasm", "plugin"),
        ("plugin::download(", "plugin"),
    ];
    for (module, path, code) in sources() {
        let may = |home| [home, "policy", "plugin"].contains(&module.as_str());
        for (way, home) in ways {
            assert!(may(home) || !code.contains(way), "{} has {way}", path.display());
        }
    }
    for (way, _) in ways {
        assert!(sources().iter().any(|(.., code)| code.contains(way)), "{way} is out of date");
    }
}

#[test]
fn each_large_library_stays_in_its_module() {
    let homes = [
        ("wasmtime", "plugin"),
        ("bollard", "docker"),
        ("saphyr", "yaml"),
        ("serde_yaml", "yaml"),
        ("clap", "cli"),
        ("minijinja", "expression"),
    ];
    for (library, home) in homes {
        let users: BTreeSet<_> = sources()
            .into_iter()
            .filter(|(.., code)| code.contains(library))
            .map(|(module, ..)| module)
            .collect();
        assert_eq!(users, [home.to_owned()].into(), "{library}");
    }
}
