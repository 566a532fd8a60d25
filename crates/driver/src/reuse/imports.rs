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

/// Only this many bytes of a file are searched for names.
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

/// How a language is recognised. The words in each list are separated by spaces.
struct LanguageRow {
    language: Language,
    interpreters: &'static str,
    extensions: &'static str,
    /// The variable that lists the folders of the language's modules.
    search_path: &'static str,
}

const LANGUAGES: [LanguageRow; 9] = [
    LanguageRow {
        language: Language::Shell,
        interpreters: "",
        extensions: "sh bash zsh",
        search_path: "PATH",
    },
    LanguageRow {
        language: Language::Python,
        interpreters: "python pypy ipython",
        extensions: "py",
        search_path: "PYTHONPATH",
    },
    LanguageRow {
        language: Language::JavaScript,
        interpreters: "node nodejs deno bun tsx ts-node",
        extensions: "js mjs cjs ts",
        search_path: "NODE_PATH",
    },
    LanguageRow {
        language: Language::Ruby,
        interpreters: "ruby",
        extensions: "rb",
        search_path: "RUBYLIB",
    },
    LanguageRow {
        language: Language::Perl,
        interpreters: "perl",
        extensions: "pl pm",
        search_path: "PERL5LIB",
    },
    LanguageRow {
        language: Language::R,
        interpreters: "Rscript R",
        extensions: "r",
        search_path: "R_LIBS",
    },
    LanguageRow {
        language: Language::Julia,
        interpreters: "julia",
        extensions: "jl",
        search_path: "JULIA_LOAD_PATH",
    },
    LanguageRow {
        language: Language::Lua,
        interpreters: "lua luajit",
        extensions: "lua",
        search_path: "LUA_PATH",
    },
    LanguageRow {
        language: Language::Php,
        interpreters: "php",
        extensions: "php",
        search_path: "PHP_INCLUDE_PATH",
    },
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
    /// The language of an interpreter, given by a name or a path such as `/usr/bin/python3.12`.
    pub fn of_program(program: &str) -> Option<Self> {
        let name =
            program.rsplit('/').next()?.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
        let found = LANGUAGES
            .iter()
            .filter(|row| row.interpreters.contains(name))
            .find(|row| row.interpreters.split_whitespace().any(|known| known == name));
        found.map(|row| row.language).or(is_shell(program).then_some(Self::Shell))
    }

    /// The language of a file, by the `#!` line of its `text` or else by its extension.
    pub fn of_file(path: &Path, text: &str) -> Option<Self> {
        interpreter_of(text).map(|(_, language)| language).or_else(|| {
            let extension = path.extension()?.to_str()?.to_lowercase();
            let found = LANGUAGES
                .iter()
                .find(|row| row.extensions.split(' ').any(|known| known == extension));
            found.map(|row| row.language)
        })
    }

    pub fn search_path(self) -> &'static str {
        LANGUAGES.iter().find(|row| row.language == self).map_or("", |row| row.search_path)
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

/// Reads a file of code. The text is empty for a compiled program or an unreadable file.
pub fn text_of(path: &Path) -> String {
    let mut bytes = Vec::new();
    let _ = fs::File::open(path).and_then(|mut file| {
        (&mut file).take(512).read_to_end(&mut bytes)?;
        file.take(if bytes.contains(&0) { 0 } else { MAX_TEXT }).read_to_end(&mut bytes)
    });
    if bytes.contains(&0) { String::new() } else { String::from_utf8_lossy(&bytes).into() }
}

/// The files of `language` under `roots` whose names occur in `text`, and recursively in those
/// files, each with its text. Matching names finds `require`, `source` and `import` alike.
pub fn mentioned(
    text: &str,
    language: Language,
    roots: &[PathBuf],
    listings: &ListingCache,
) -> BTreeMap<PathBuf, String> {
    let mut files = BTreeMap::new();
    let mut words = HashSet::from(IMPLIED.map(String::from));
    let mut fresh = vec![text.to_owned()];
    let mut roots = roots.to_vec();
    let mut is_computed = false;
    while !fresh.is_empty() {
        for text in fresh.drain(..) {
            gather_words(&text, language, &mut words);
            is_computed |= COMPUTED_IMPORTS.iter().any(|call| text.contains(call));
            // A script may import from the folder above its own, by a path or by changing
            // `sys.path`.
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

/// Adds the words of `text` to `words`. In Python, only statements that import or that extend
/// `sys.path` count, with their continuation lines.
fn gather_words(text: &str, language: Language, words: &mut HashSet<String>) {
    let mut is_continued = false;
    for line in text.lines() {
        let code = line.split('#').next().unwrap_or(line);
        if language != Language::Python
            || is_continued
            || code.contains("import")
            || code.contains("\"-m\"")
            || code.contains("'-m'")
            || code.contains("sys.path")
        {
            let line = if language == Language::Python { code } else { line };
            words.extend(
                line.split(|c: char| !c.is_alphanumeric() && !"_-".contains(c)).map(String::from),
            );
            is_continued = code.trim_end().ends_with('\\')
                || (is_continued || code.contains('(')) && !code.contains(')');
        }
    }
}

/// Caches the listings of code folders, which every task needs and which may hold many data files.
#[derive(Default)]
pub struct ListingCache(RefCell<HashMap<PathBuf, CachedListing>>);

#[derive(Clone)]
struct CachedListing {
    /// The folder as it was when it was listed.
    stat: FileStat,
    names: Rc<[PathBuf]>,
}

impl ListingCache {
    fn names(&self, folder: &Path) -> io::Result<Rc<[PathBuf]>> {
        let stat = FileStat::of(&fs::metadata(folder)?);
        let earlier = self.0.borrow().get(folder).cloned();
        if let Some(earlier) = earlier.filter(|earlier| earlier.stat == stat) {
            return Ok(earlier.names);
        }
        let is_cacheable = stat.settled_for().is_some() && is_trusted(&fs::File::open(folder)?);
        let entries = fs::read_dir(folder)?.flatten();
        let names: Rc<[_]> = entries.map(|entry| entry.file_name().into()).collect();
        if is_cacheable {
            self.0
                .borrow_mut()
                .insert(folder.into(), CachedListing { stat, names: Rc::clone(&names) });
        }
        Ok(names)
    }
}
