//! The action `discover`, which lists the jobs, manifests and repositories of the build context in
//! files for the image.

use std::fs;
use std::path::{Path, PathBuf};

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Map, Result, Value, json, warn};
use serde::{Deserialize, Serialize};
use walkdir::WalkDir;

use super::checkout::{Checkout, remove_credentials};
use super::{Folder, in_image, manifest};
use crate::INSTALLATION;
use crate::jobs::Rules;

#[derive(Deserialize, JsonSchema)]
pub struct Request {
    /// The folder of the build context.
    #[schemars(with = "String")]
    folder: Folder,
    /// How to recognise the files of jobs.
    #[serde(default)]
    jobfiles: Rules,
    /// The results of `clone`.
    #[serde(default)]
    repositories: Vec<Checkout>,
}

/// The action's result: how many jobs, manifests and repositories it found.
#[derive(Serialize)]
pub struct Found {
    jobs: usize,
    manifests: usize,
    repositories: usize,
}

pub fn discover(Request { folder, jobfiles, mut repositories }: Request) -> Result<Found> {
    let Contents { files, checkouts } = Contents::of(&folder);
    for path in checkouts {
        remove_credentials(&folder.0.join(&path).join(".git"))?;
        match Checkout::at(&folder, &path) {
            Ok(checkout) => repositories.push(checkout),
            Err(error) => warn!("{error}"),
        }
    }
    let jobs = jobs(&folder, &jobfiles, &files)?;
    let mut manifests = Vec::new();
    for file in files.iter().filter(|file| file.as_os_str().as_encoded_bytes().ends_with(b".tem")) {
        match manifest::read(&folder, file, &repositories) {
            Ok(manifest) => manifests.push(manifest),
            Err(error) => warn!("{error}; this manifest is left out"),
        }
    }

    let found =
        Found { jobs: jobs.len(), manifests: manifests.len(), repositories: repositories.len() };
    let by_path: Map = repositories.iter().map(|one| (one.path.clone(), json!(one))).collect();
    let lists = [
        ("jobfiles.txt", found.jobs, json!({"jobs": jobs})),
        ("manifest.json", found.manifests, json!({"version": 1, "jobs": manifests})),
        ("repos.json", found.repositories, Value::Object(by_path)),
    ];
    for (name, _, list) in lists.iter().filter(|(_, count, _)| *count > 0) {
        fs::write(folder.0.join(INSTALLATION).join(name), format!("{list}\n"))
            .explain(format!("cannot write {name}"))?;
    }
    Ok(found)
}

fn jobs(folder: &Folder, rules: &Rules, files: &[PathBuf]) -> Result<Vec<String>> {
    let matcher = rules.matcher()?;
    let mut jobs = Vec::new();
    for file in files {
        if matcher.is_job(&folder.0, file)? {
            jobs.push(file.as_path());
        }
    }
    for path in rules.paths.iter().map(Path::new) {
        // The walk follows no link to a folder, but a listed path may lead through one.
        if folder.0.join(path).is_file() {
            jobs.push(path);
        } else if !jobs.contains(&path) {
            warn!("`jobfiles` names {}, which is no file", in_image(path));
        }
    }
    jobs.sort();
    jobs.dedup();
    Ok(jobs.into_iter().map(in_image).collect())
}

/// The files and checkouts of the build context, as paths relative to its folder.
#[derive(Default)]
struct Contents {
    files: Vec<PathBuf>,
    /// Folders that were copied with their `.git`.
    checkouts: Vec<PathBuf>,
}

impl Contents {
    fn of(Folder(root): &Folder) -> Self {
        let mut contents = Self::default();
        let mut last = PathBuf::new();
        let mut walk = WalkDir::new(root).min_depth(1).sort_by_file_name().into_iter();
        while let Some(entry) = walk.next() {
            // An error names no path, but belongs to the folder that was visited last.
            let incomplete =
                |error: &_| warn!("not all of {} was searched: {error}", in_image(&last));
            let Ok(entry) = entry.inspect_err(incomplete) else { continue };
            let path = entry.path().strip_prefix(root).unwrap_or(entry.path());
            last = path.into();
            let is_git = entry.file_name() == ".git";
            if is_git {
                contents.checkouts.extend(path.parent().map(Into::into));
            } else if !entry.path().is_dir() {
                contents.files.push(path.into());
            }
            if entry.file_type().is_dir() && (is_git || path == INSTALLATION) {
                walk.skip_current_dir();
            }
        }
        contents
    }
}
