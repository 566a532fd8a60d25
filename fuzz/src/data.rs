//! The targets for the files that people keep beside a playbook.

use std::path::Path;
use std::sync::LazyLock;

use indexmap::IndexMap;
use playbook_driver::environment::{Reader, Text};
use playbook_format::diagnostic::{Source, Span};
use playbook_format::env_file::Assignments;
use playbook_format::pattern::{Lister, NameEnds, Search, list_folder};
use playbook_format::sheet::{self, SheetOptions};
use playbook_format::spec::EnvironmentSpec;
use playbook_format::yaml::{self, Entry, Node};
use playbook_protocol::{Digest, Failure};

use crate::scratch;

/// A sheet that is saved again with every cell in quotes must give the same rows.
pub fn sheet(bytes: &[u8]) {
    let parse = |bytes: &[u8], options| sheet::parse("s.csv".as_ref(), bytes.into(), &options);
    let _ = parse(bytes, SheetOptions { key: Some("id".into()), ..SheetOptions::default() });
    let _ = parse(bytes, SheetOptions { header: Some(2), ..SheetOptions::default() });
    let Ok(rows) = parse(bytes, SheetOptions::default()) else { return };
    let Some(first) = rows.items().first() else { return };
    let line = |row: &Node, part: fn(&Entry) -> &Node| {
        let quoted = |entry| format!("\"{}\"", part(entry).text().unwrap().replace('"', "\"\""));
        row.entries().iter().map(quoted).collect::<Vec<_>>().join(",") + "\n"
    };
    let mut saved = line(first, |entry| &entry.key);
    saved.extend(rows.items().iter().map(|row| line(row, |entry| &entry.value)));
    let plain = SheetOptions { key: None, separator: Some(b','), header: Some(1) };
    let again = parse(saved.as_bytes(), plain).map(|rows| rows.to_value());
    assert_eq!(again.ok(), Some(rows.to_value()), "saved as {saved:?}");
}

/// The variables of a file must be the same once they are written in double quotes.
pub fn env_file(bytes: &[u8]) {
    let read = |bytes: &[u8]| {
        let mut variables = IndexMap::new();
        let inherited = |name: &str| (name == "HOME").then(|| "/home/$a".into());
        let assignments = Assignments::parse(".env", bytes.into()).ok()?;
        assignments.apply(".env", &inherited, &["TOKEN"], &mut variables).ok()?;
        Some(variables)
    };
    let Some(variables) = read(bytes) else { return };
    let escapes = [("\\", r"\\"), ("\"", "\\\""), ("$", r"\$"), ("\r", r"\r")];
    let line = |(name, value): (&String, &String)| {
        let value = escapes.iter().fold(value.clone(), |text, (from, to)| text.replace(from, to));
        format!("{name}=\"{value}\"\n")
    };
    let written: String = variables.iter().map(line).collect();
    assert_eq!(read(written.as_bytes()), Some(variables), "written as {written:?}");
}

/// Searches a small tree. Leaving out the names without a glob's ends must not change the matches.
pub fn glob(bytes: &[u8]) {
    static TREE: LazyLock<&Path> = LazyLock::new(|| {
        let folder = scratch::folder();
        for name in ["a.csv", "b c", ".d/a", "e/a.txt", "e/[f]/é", "e/{a,b}"] {
            scratch::write(&folder.join(name), "");
        }
        folder
    });
    let glob = String::from_utf8_lossy(bytes);
    if glob.starts_with(['/', '~']) || glob.contains("..") {
        return;
    }
    let paths = |list: Lister| {
        let found = Search::bounded(&TREE, &glob, list).ok()?;
        Some(found.into_iter().map(|found| found.path).collect::<Vec<_>>())
    };
    let with_ends = |folder: &Path, ends: &NameEnds| {
        let mut listing = list_folder(folder, ends)?;
        listing.retain(|(name, _)| {
            let name = name.to_string_lossy();
            name.starts_with(ends.start) && name.ends_with(ends.end)
        });
        Ok(listing)
    };
    assert_eq!(paths(&list_folder), paths(&with_ends), "{glob:?}");
}

/// Reads the bytes as requirements, as a script with a header, as an environment.yml, and as each
/// file of a uv project and of a pixi project.
pub fn packages(bytes: &[u8]) {
    static PROJECTS: LazyLock<&Path> = LazyLock::new(|| {
        let folder = scratch::folder();
        for name in ["uv/uv.lock", "pixi/pixi.lock", "pixi/pixi.toml", "lib/pyproject.toml"] {
            scratch::write(&folder.join(name), "");
        }
        folder
    });
    let Ok(source) = yaml::decode("list".as_ref(), bytes.into()) else { return };
    let text = Text { digest: Digest::of(bytes), source };
    let read = |path: &Path| {
        if path.starts_with("missing") {
            return Err(Failure::invalid("there is no such file").into());
        }
        Ok(text.clone())
    };
    let empty = || EnvironmentSpec::empty(&Span::new(&Source::named("p.yml", ""), 1, 0, 0));
    for spec in [
        EnvironmentSpec { requirements: vec!["r.txt".into()], ..empty() },
        EnvironmentSpec { script: Some(PROJECTS.join("f.py")), ..empty() },
        EnvironmentSpec { conda_file: Some("lib/environment.yml".into()), ..empty() },
        EnvironmentSpec { project: Some("uv".into()), ..empty() },
        EnvironmentSpec { project: Some("pixi".into()), ..empty() },
    ] {
        let _ = Reader::environment(&spec, &PROJECTS, &read);
    }
}
