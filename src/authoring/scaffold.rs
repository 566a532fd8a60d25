//! Writes a new plugin's folder from `plugins/sdk/templates`, with a copy of the SDK and the
//! contract.

use std::io;
use std::io::ErrorKind;
use std::path::Path;

use playbook_protocol::{Failure, Fault};

use super::Language;
use super::project::check_name;

/// What stands for the plugin's name in a template.
const PLACEHOLDER: &str = "my-plugin";

const CONTRACT: &str = include_str!("../../wit/plugin.wit");

type Files = &'static [(&'static str, &'static str)];

/// A kind of plugin, with its templates.
#[derive(Clone, Copy)]
pub struct Kind {
    /// The name of the interface that the kind exports.
    pub name: &'static str,
    /// The files that are the same for both languages.
    shared: Files,
    rust: Files,
    python: Files,
}

/// Embeds files of a folder in `plugins/sdk`, each with its path within the folder.
macro_rules! files {
    ($folder:expr; $($path:literal),*) => {
        &[$(($path, include_str!(concat!("../../plugins/sdk/", $folder, "/", $path)))),*]
    };
}

macro_rules! kind {
    ($name:literal $(, $more:literal)*) => {
        Kind {
            name: $name,
            shared: files!(concat!("templates/", $name); "plugin.json", "tests/cases.yml" $(, $more)*),
            rust: files!(concat!("templates/", $name); "src/lib.rs"),
            python: files!(concat!("templates/", $name); "plugin.py"),
        }
    };
}

pub const KINDS: [Kind; 10] = [
    kind!("action", "tests/playbook.yml"),
    kind!("context-transformer", "tests/playbook.yml"),
    kind!("volume-policy", "tests/playbook.yml"),
    kind!("language-runner", "tests/playbook.yml", "tests/hello.say"),
    kind!("importer", "tests/playbook.tasks"),
    kind!("observer", "tests/playbook.yml"),
    kind!("secret-source", "tests/playbook.yml", "tests/secrets.txt"),
    kind!("admission", "tests/playbook.yml"),
    kind!("sampler", "tests/playbook.yml"),
    kind!("launcher", "tests/playbook.yml"),
];

const RUST: Files = files!("templates/rust"; "Cargo.toml.in", "README.md", ".gitignore.in");
const PYTHON: Files = files!("templates/python"; "wit/world.wit.in", "README.md", ".gitignore.in");
const PYTHON_WIT: Files = files!("python/wit"; "http.wit", "io.wit");
const PYTHON_SDK: Files = files!(
    "python/playbook_sdk"; "__init__.py", "annotations.py", "errors.py", "exports.py", "http.py",
    "kinds.py", "loading.py", "process.py", "py.typed", "schema.py", "slot.py", "values.py", "wasi_http.py"
);
const RUST_SDK: Files = files!(
    "rust"; "Cargo.toml", "src/bindings.rs", "src/changes.rs", "src/error.rs", "src/export.rs", "src/results.rs",
    "src/fs.rs", "src/glue.rs", "src/host.rs", "src/http/mod.rs", "src/http/wasi.rs", "src/import.rs",
    "src/launcher.rs", "src/sampler.rs", "src/lib.rs", "src/macros.rs", "src/process.rs", "src/review.rs", "src/schema.rs", "src/admission.rs",
    "src/http/retry.rs", "src/observer/event.rs", "src/observer/mod.rs", "src/secret_source.rs",
    "src/testing.rs", "src/http/streamed.rs"
);

pub fn scaffold(folder: &Path, kind: &Kind, language: Language) -> Result<(), Failure> {
    let whole = std::path::absolute(folder).unwrap_or_default();
    let name = whole.file_name().unwrap_or_default().to_string_lossy();
    check_name(&name).map_err(|failure| Failure { fault: Fault::Usage, ..failure })?;
    match std::fs::read_dir(folder).map(|mut entries| entries.next().is_none()) {
        Ok(true) => {}
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        _ => {
            let message = format!("{} is there already", folder.display());
            return Err(Failure::new(Fault::Usage, message).hint("choose another name"));
        }
    }
    let templates = match language {
        Language::Rust => [kind.shared, kind.rust, RUST],
        Language::Python => [kind.shared, kind.python, PYTHON],
    };
    for (path, text) in templates.concat() {
        let text = text.replace("my-kind", kind.name).replace(PLACEHOLDER, &name);
        write_file(folder, path.trim_end_matches(".in"), &text)?;
    }
    for (path, text) in copied_files(language) {
        write_file(folder, &path, &text)?;
    }
    Ok(())
}

/// The path and text of each file of the SDK and the contract, in a plugin's folder.
pub(super) fn copied_files(language: Language) -> Vec<(String, String)> {
    let under = |folder: &'static str, files: Files| {
        files.iter().map(move |(path, text)| (format!("{folder}/{path}"), (*text).to_owned()))
    };
    match language {
        Language::Rust => {
            let standalone = under("sdk", RUST_SDK).map(|(path, text)| {
                let text = text.split("\n# A scaffold's copy ends").next().unwrap_or(&text);
                (path, text.replace("path: \"wit\"", "path: \"../wit\""))
            });
            standalone.chain([("wit/plugin.wit".into(), CONTRACT.into())]).collect()
        }
        Language::Python => under("playbook_sdk", PYTHON_SDK)
            .chain(under("wit/deps", PYTHON_WIT))
            .chain([("wit/deps/playbook/plugin.wit".into(), CONTRACT.into())])
            .collect(),
    }
}

pub(super) fn write_file(folder: &Path, path: &str, text: &str) -> io::Result<()> {
    let path = folder.join(path);
    path.parent().map(fs_err::create_dir_all).transpose()?;
    fs_err::write(path, text)
}
