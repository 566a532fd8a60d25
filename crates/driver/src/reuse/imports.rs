//! The languages of scripts, and the local modules that a text of code may import.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::{fs, io};

use playbook_format::spec::is_shell;

use crate::store::{FileStat, is_trusted};

/// Files that are loaded without being named.
const IMPLIED: [&str; 2] = ["__init__", "index"];

/// Code with one of these calls may import any module beside it, or of a package that it names.
const COMPUTED_IMPORTS: [&str; 2] = ["import_module(", "__import__("];

const MAX_DEPTH: usize = 8;

/// So much of a file is searched for what it names.
const MAX_TEXT: u64 = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Language {
    Shell,
    Python,
    JavaScript,
    Ruby,
    Perl,
    R,
    Julia,
    Lua,
    Php,
}

/// Each language with its interpreters, its extensions, and the variable that lists its modules' folders.
const LANGUAGES: [(Language, &str, &str, &str); 9] = [
    (Language::Shell, "", "sh bash zsh", "PATH"),
    (Language::Python, "python pypy ipython", "py", "PYTHONPATH"),
    (Language::JavaScript, "node nodejs deno bun tsx ts-node", "js mjs cjs ts", "NODE_PATH"),
    (Language::Ruby, "ruby", "rb", "RUBYLIB"),
    (Language::Perl, "perl", "pl pm", "PERL5LIB"),
    (Language::R, "Rscript R", "r", "R_LIBS"),
    (Language::Julia, "julia", "jl", "JULIA_LOAD_PATH"),
    (Language::Lua, "lua luajit", "lua", "LUA_PATH"),
    (Language::Php, "php", "php", "PHP_INCLUDE_PATH"),
];

/// What a word on an interpreter's command line is.
pub enum Argument {
    Script,
    /// The next word is code.
    Code,
    /// The next word names a module to run.
    Module,
    TakesValue,
    Stdin,
    Flag,
}

impl Language {
    /// By a name or path such as `/usr/bin/python3.12`.
    pub fn of_program(program: &str) -> Option<Self> {
        let name =
            program.rsplit('/').next()?.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
        let found = LANGUAGES
            .iter()
            .find(|(_, programs, ..)| programs.split_whitespace().any(|known| known == name));
        found.map(|(language, ..)| *language).or(is_shell(program).then_some(Self::Shell))
    }

    /// By the `#!` line of its `text`, or else by its extension.
    pub fn of_file(path: &Path, text: &str) -> Option<Self> {
        interpreter_of(text).map(|(_, language)| language).or_else(|| {
            let extension = path.extension()?.to_str()?.to_lowercase();
            let found = LANGUAGES.iter().find(|(_, _, extensions, _)| {
                extensions.split(' ').any(|known| known == extension)
            });
            found.map(|(language, ..)| *language)
        })
    }

    pub fn search_path(self) -> &'static str {
        LANGUAGES
            .iter()
            .find(|(language, ..)| *language == self)
            .map_or("", |(.., variable)| variable)
    }

    pub fn option(self, word: &str) -> Argument {
        let Some(letters) = word.strip_prefix(['-', '+']) else {
            return if self == Self::JavaScript && word == "run" {
                Argument::Flag
            } else {
                Argument::Script
            };
        };
        // Short options may stand together, and only the last takes a value.
        let last = letters.chars().next_back().filter(|_| !letters.starts_with('-'));
        match (self, last) {
            _ if letters.is_empty() => Argument::Stdin,
            (Self::Shell | Self::Python, Some('c')) | (Self::Php, Some('r')) => Argument::Code,
            (Self::Python, Some('m')) => Argument::Module,
            (Self::Shell, Some('o' | 'O')) | (Self::Python, Some('W' | 'X')) => {
                Argument::TakesValue
            }
            (Self::Shell | Self::Python, _) => Argument::Flag,
            (_, Some('e' | 'E')) => Argument::Code,
            (_, Some('I' | 'r' | 't')) if letters.len() == 1 => Argument::TakesValue,
            _ => Argument::Flag,
        }
    }
}

/// The program that a `#!` line names, past any `env`.
pub fn interpreter_of(text: &str) -> Option<(String, Language)> {
    let mut words = text.lines().next()?.strip_prefix("#!")?.split_whitespace();
    words.find_map(|word| Some((word.into(), Language::of_program(word)?)))
}

/// Empty for a compiled program, and for a file that cannot be read.
pub fn text_of(path: &Path) -> String {
    let mut bytes = Vec::new();
    let _ = fs::File::open(path).and_then(|mut file| {
        (&mut file).take(512).read_to_end(&mut bytes)?;
        file.take(if bytes.contains(&0) { 0 } else { MAX_TEXT }).read_to_end(&mut bytes)
    });
    if bytes.contains(&0) { String::new() } else { String::from_utf8_lossy(&bytes).into() }
}

/// The files of that language under `roots` whose names occur in `text`, and so on in those, each
/// with its own text. That finds `require`, `source` and `import` alike, wherever they stand.
pub fn mentioned(
    text: &str,
    language: Language,
    roots: &[PathBuf],
    listings: &Listings,
) -> BTreeMap<PathBuf, String> {
    let (mut files, mut words) = (BTreeMap::new(), HashSet::from(IMPLIED.map(String::from)));
    let (mut fresh, mut roots) = (vec![text.to_owned()], roots.to_vec());
    let mut is_computed = false;
    while !fresh.is_empty() {
        for text in fresh.drain(..) {
            gather_words(&text, language, &mut words);
            is_computed |= COMPUTED_IMPORTS.iter().any(|call| text.contains(call));
            // A script may import from the folder above its own, by a path or by changing `sys.path`.
            if text.contains("../") || text.contains("sys.path") {
                let above = roots
                    .first()
                    .and_then(|root| root.parent())
                    .filter(|above| !roots.iter().any(|root| root == above));
                roots.extend(above.map(PathBuf::from));
            }
        }
        let mut folders: Vec<_> = roots.iter().map(|root| (root.clone(), 0)).collect();
        while let Some((folder, depth)) = folders.pop() {
            let is_named = |name: &&PathBuf| {
                name.file_prefix().is_some_and(|name| words.contains(&*name.to_string_lossy()))
                    || is_computed && name.extension().is_some_and(|extension| extension == "py")
            };
            for path in listings
                .names(&folder)
                .unwrap_or_default()
                .iter()
                .filter(is_named)
                .map(|name| folder.join(name))
            {
                if path.is_dir() {
                    folders.extend((depth < MAX_DEPTH).then_some((path, depth + 1)));
                } else if Language::of_file(&path, "") == Some(language)
                    && !files.contains_key(&path)
                    && path.is_file()
                {
                    fresh.push(files.entry(path).or_insert_with_key(|path| text_of(path)).clone());
                }
            }
        }
    }
    files
}

/// In Python, only the statements count that import or that extend `sys.path`, with all their lines.
fn gather_words(text: &str, language: Language, words: &mut HashSet<String>) {
    let mut goes_on = false;
    for line in text.lines() {
        let code = line.split('#').next().unwrap_or(line);
        if language != Language::Python
            || goes_on
            || code.contains("import")
            || code.contains("\"-m\"")
            || code.contains("'-m'")
            || code.contains("sys.path")
        {
            let line = if language == Language::Python { code } else { line };
            words.extend(
                line.split(|c: char| !c.is_alphanumeric() && !"_-".contains(c)).map(String::from),
            );
            goes_on = code.trim_end().ends_with('\\')
                || (goes_on || code.contains('(')) && !code.contains(')');
        }
    }
}

/// The names in the folders of code. Every task asks again, and such a folder may hold much data.
#[derive(Default)]
pub struct Listings(RefCell<HashMap<PathBuf, Listing>>);

#[derive(Clone)]
struct Listing {
    /// The folder as it was when it was listed.
    stat: FileStat,
    names: Rc<[PathBuf]>,
}

impl Listings {
    fn names(&self, folder: &Path) -> io::Result<Rc<[PathBuf]>> {
        let stat = FileStat::of(&fs::metadata(folder)?);
        let earlier = self.0.borrow().get(folder).cloned();
        if let Some(earlier) = earlier.filter(|earlier| earlier.stat == stat) {
            return Ok(earlier.names);
        }
        let is_at_rest = stat.settled_for().is_some() && is_trusted(&fs::File::open(folder)?);
        let entries = fs::read_dir(folder)?.flatten();
        let names: Rc<[_]> = entries.map(|entry| entry.file_name().into()).collect();
        if is_at_rest {
            self.0.borrow_mut().insert(folder.into(), Listing { stat, names: Rc::clone(&names) });
        }
        Ok(names)
    }
}
