//! Finds the distributions that are installed for a Python, from their metadata on disk.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::SystemTime;
use std::{env, fs};

use playbook_format::paths::resolve;
use playbook_system::sync::lock;

const FOLDER_NAMES: [&str; 2] = ["site-packages", "dist-packages"];

/// For each top-level file or folder of a `site-packages`, the distributions that have files there.
type Owners = HashMap<String, BTreeSet<String>>;

/// An installed distribution.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Distribution {
    pub name: String,
    pub version: String,
    /// The `.dist-info` or `.egg-info` folder.
    pub metadata: PathBuf,
}

/// The `site-packages` that holds `file`, and the name of the top-level entry that it belongs to.
pub fn split(file: &Path) -> Option<(&Path, &str)> {
    let is_site = |folder: &Path| FOLDER_NAMES.iter().any(|name| folder.ends_with(name));
    let top = file.ancestors().filter(|path| path.parent().is_some_and(is_site)).last()?;
    Some((top.parent()?, top.file_name()?.to_str()?))
}

/// The version of each distribution in `folder`, by its name in lower case.
pub fn versions(folder: &Path) -> BTreeMap<String, String> {
    let mut versions = BTreeMap::<_, String>::new();
    for Distribution { name, version, .. } in distributions(folder) {
        // An upgrade that was cut short leaves two versions.
        versions.entry(name).and_modify(|known| known.extend([" ", &version])).or_insert(version);
    }
    versions
}

/// The names of the distributions that own the top-level entries `tops` of `folder`.
pub fn owning<'a>(folder: &Path, tops: impl Iterator<Item = &'a str>) -> BTreeSet<String> {
    static CACHE: Mutex<BTreeMap<PathBuf, (SystemTime, Owners)>> = Mutex::new(BTreeMap::new());
    let Ok(modified) = fs::metadata(folder).and_then(|folder| folder.modified()) else {
        return BTreeSet::new();
    };
    let mut cached = lock(&CACHE);
    if cached.get(folder).is_none_or(|(read_at, _)| *read_at != modified) {
        cached.insert(folder.into(), (modified, read_owners(folder)));
    }
    let owners = &cached[folder].1;
    tops.filter_map(|top| owners.get(stem(top))).flatten().cloned().collect()
}

fn read_owners(folder: &Path) -> Owners {
    let mut owners = Owners::new();
    for Distribution { name, metadata, .. } in distributions(folder) {
        // Debian's packages have only the second list, and some have neither.
        let lists = ["RECORD", "top_level.txt"]
            .map(|list| fs::read_to_string(metadata.join(list)).unwrap_or_default());
        let lines = lists.iter().flat_map(|list| list.lines());
        for top in lines.map(stem).chain([name.as_str()]).collect::<BTreeSet<_>>() {
            owners.entry(top.into()).or_default().insert(name.clone());
        }
    }
    owners
}

/// The name that a path is imported by, such as `six` for `six.py`.
fn stem(path: &str) -> &str {
    path.split(['/', '.', ',']).next().unwrap_or(path)
}

/// The distributions in `folder`, sorted.
pub fn distributions(folder: &Path) -> Vec<Distribution> {
    let describe = |entry: fs::DirEntry| {
        let file = entry.file_name().into_string().ok()?;
        let stem = file.strip_suffix(".dist-info").or(file.strip_suffix(".egg-info"))?;
        let mut parts = stem.split('-');
        Some(Distribution {
            name: parts.next()?.to_lowercase(),
            version: parts.next().unwrap_or("unknown").into(),
            metadata: entry.path(),
        })
    };
    let mut found: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().flatten().filter_map(describe).collect();
    found.sort();
    found
}

/// The source folders of the packages in `folder` that were installed with `pip install -e`. A
/// `.pth` file lists such folders, and a finder that setuptools has written maps each package to
/// its path.
pub fn editable_folders(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let text = || fs::read_to_string(entry.path()).unwrap_or_default();
        if entry.path().extension().is_some_and(|extension| extension == "pth") {
            let text = text();
            found
                .extend(text.lines().filter(|line| !line.is_empty()).map(|line| folder.join(line)));
        } else if entry.file_name().as_encoded_bytes().starts_with(b"__editable__") {
            let text = text();
            let mapping = text.lines().filter(|line| line.starts_with("MAPPING"));
            let paths =
                mapping.flat_map(|line| line.split('\'')).filter(|word| word.starts_with('/'));
            found.extend(paths.filter_map(|path| Some(Path::new(path).parent()?.into())));
        }
    }
    found.retain(|path| path.is_dir() && split(&resolve(path)).is_none());
    found
}

/// The lines of a virtual environment's `pyvenv.cfg` that describe its Python. Empty for any other
/// program.
pub fn environment_settings(program: &Path) -> String {
    let file = program.ancestors().nth(2).map(|prefix| prefix.join("pyvenv.cfg"));
    let text = file.and_then(|file| fs::read_to_string(file).ok()).unwrap_or_default();
    text.lines()
        .filter(|line| line.starts_with("version") || line.starts_with("include-system"))
        .collect()
}

/// The folders in which the Python at `program` finds installed packages.
pub fn folders_of(program: &Path) -> Vec<PathBuf> {
    let prefix = |program: &Path| {
        program.ancestors().nth(2).map(|prefix| prefix.components().collect::<PathBuf>())
    };
    let settings = environment_settings(program);
    let mut prefixes = Vec::from_iter(prefix(program).filter(|_| !settings.is_empty()));
    if settings.is_empty() || settings.contains("= true") {
        let base = prefix(&resolve(program));
        prefixes.extend(base.iter().flat_map(|base| [base.clone(), base.join("local")]));
        prefixes.extend(env::home_dir().map(|home| home.join(".local")));
    }
    let libraries = prefixes
        .iter()
        .filter_map(|prefix| fs::read_dir(prefix.join("lib")).ok())
        .flatten()
        .flatten();
    let of_python =
        libraries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"python"));
    of_python
        .flat_map(|entry| FOLDER_NAMES.map(|name| entry.path().join(name)))
        .filter(|folder| folder.is_dir())
        .collect()
}
