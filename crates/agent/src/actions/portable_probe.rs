//! Identifies interpreters, packages and settings by what they are and not by where they are, so that
//! a shared cache can compare them between users and machines.

use std::fs;
use std::io::Read;
use std::path::Path;

use playbook_format::paths::{between, resolve};
use playbook_protocol::Digest;
use playbook_system::machine;

use super::probe::HashFile;
use super::process_env::ProcessEnv;
use super::python::packages;

/// The categories of a locale that change how programs sort, match and print.
const LOCALE_CATEGORIES: [&str; 6] =
    ["LC_COLLATE", "LC_CTYPE", "LC_MESSAGES", "LC_MONETARY", "LC_NUMERIC", "LC_TIME"];

/// The zone that applies while `TZ` is unset.
const SYSTEM_ZONE: &str = "/etc/localtime";

/// The locale of each category, spelled so that `en_US.UTF-8` equals `en_US.utf8`.
pub fn locale(env: &ProcessEnv) -> String {
    let chosen = LOCALE_CATEGORIES.map(|category| {
        let mut values = ["LC_ALL", category, "LANG"].into_iter().filter_map(|it| env.variable(it));
        let name = values.find(|value| !value.is_empty()).filter(|name| name != "POSIX");
        name.map_or("c".into(), |name| name.to_string_lossy().to_lowercase().replace('-', ""))
    });
    chosen.join(" ")
}

/// The name of the time zone, or the digest of its file if the system gives it no name.
pub fn time_zone(env: &ProcessEnv, hash: HashFile) -> String {
    let variable = env.variable("TZ").map(|name| name.to_string_lossy().into_owned());
    let name = variable.as_deref().map_or(SYSTEM_ZONE, |name| name.trim_start_matches(':'));
    let target = fs::read_link(name).ok().filter(|_| name.starts_with('/'));
    let path = target.as_deref().and_then(Path::to_str).unwrap_or(name);
    match path.rsplit_once("zoneinfo/") {
        Some((_, zone)) => zone.replace("Etc/UTC", "UTC"),
        None if name.starts_with('/') => {
            hash(name.as_ref()).map_or("UTC".into(), |it| it.to_string())
        }
        None => name.replace("Etc/UTC", "UTC"),
    }
}

/// The digest of what `program` is. `base` is the step's folder.
pub fn build(program: &Path, base: &Path, hash: HashFile) -> String {
    let real = resolve(program);
    let contents = conda_record(&real)
        .unwrap_or_else(|| hash(&real).map(|digest| digest.to_string()).unwrap_or_default());
    // A script, such as a version manager's shim, may start anything on another machine.
    let owner = (contents.is_empty() || is_script(&real))
        .then(|| (machine::host_name(), nix::unistd::geteuid().as_raw(), &real));
    let folders = packages::folders_of(program);
    let editable = folders.iter().flat_map(|folder| packages::editable_folders(folder));
    let near = base.parent().filter(|parent| parent.parent().is_some()).unwrap_or(base);
    let mut editable: Vec<_> = editable
        .map(|folder| resolve(&folder))
        .map(|folder| if folder.starts_with(near) { between(base, &folder) } else { folder })
        .collect();
    editable.sort();
    let mut text = contents.into_bytes();
    if let Some((host, user, path)) = owner {
        text.extend(format!("\0{host}\0{user}\0{}", path.display()).bytes());
    }
    for folder in editable {
        text.extend([b"\0", folder.as_os_str().as_encoded_bytes()].concat());
    }
    Digest::of(&text).to_string()
}

/// The versions of the distribution `name` that the Python at `program` has, or with an empty
/// `name` the digest of all its distributions. `None` if there is no such distribution.
pub fn installed(program: &Path, name: &str) -> Option<String> {
    let mut found = Vec::new();
    for folder in packages::folders_of(program) {
        let all = packages::distributions(&folder).into_iter();
        for distribution in all.filter(|distribution| name.is_empty() || distribution.name == name)
        {
            let files = files_digest(&distribution.metadata).unwrap_or_default();
            found.push((distribution.name, format!("{}{files}", distribution.version)));
        }
    }
    // The sort is stable, so of two versions the one that Python finds first stays first.
    found.sort_by(|(one, _), (other, _)| one.cmp(other));
    if name.is_empty() {
        let lines: Vec<_> =
            found.iter().map(|(name, version)| [name.as_str(), version].join(" ")).collect();
        return Some(Digest::of(lines.join("\n").as_bytes()).to_string());
    }
    let versions: Vec<_> = found.into_iter().map(|(_, version)| version).collect();
    (!versions.is_empty()).then(|| versions.join(" "))
}

/// The start of a digest of a distribution's files, if it came from a folder, a repository or a
/// URL. The version of such a distribution says little about its code.
fn files_digest(metadata: &Path) -> Option<String> {
    fs::metadata(metadata.join("direct_url.json")).ok()?;
    let record = fs::read_to_string(metadata.join("RECORD")).ok()?;
    // These lines depend on the installer, or on the folder that the distribution was installed in.
    let is_portable = |line: &&str| {
        !line.starts_with("..")
            && !line.starts_with("__editable__")
            && ![".dist-info/", ".pyc,", ".pth,"].iter().any(|part| line.contains(part))
    };
    let mut lines: Vec<_> = record.lines().filter(is_portable).collect();
    lines.sort_unstable();
    Some(format!(" ({:.16})", Digest::of(lines.join("\n").as_bytes()).to_string()))
}

/// The name, version and build of a conda environment's Python. Conda writes the environment's path
/// into the program, so no two copies have the same contents.
fn conda_record(real: &Path) -> Option<String> {
    real.file_name()?.to_str()?.strip_prefix("python")?;
    let records = fs::read_dir(real.ancestors().nth(2)?.join("conda-meta")).ok()?;
    let mut names = records.flatten().filter_map(|record| record.file_name().into_string().ok());
    names.find(|name| {
        name.strip_prefix("python-").is_some_and(|rest| rest.starts_with(char::is_numeric))
    })
}

fn is_script(path: &Path) -> bool {
    let mut start = [0; 2];
    fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == *b"#!"
}
