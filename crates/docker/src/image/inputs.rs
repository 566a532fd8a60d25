//! The files of this machine that a build reads and writes, as the policies allow them.

use std::path::{Path, PathBuf};

use playbook_format::paths::{locate, resolve};
use playbook_format::pattern::{Ignore, Search};
use playbook_net::dockerfile::Dockerfile;
use playbook_protocol::{Build, BuildSource, Failure, Fault, Mount, MountReview};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::check_writable;
use playbook_system::folders::utf8;
use playbook_system::run_context::RunContext;
use playbook_system::sync::blocking;

use crate::api::{Context, Ingredients};
use crate::container::ssh_agent_socket;

pub struct Inputs {
    pub ingredients: Ingredients,
    /// The images that it is built on.
    pub bases: Vec<String>,
    pub archive: Option<PathBuf>,
    /// Paths in the image, each with where it goes.
    pub extract: Vec<(String, PathBuf)>,
}

/// Each path as a mount, whose target says what it is for.
#[derive(Default)]
struct Paths(Vec<Mount>);

impl Paths {
    fn add(&mut self, path: &Path, target: &str, writable: bool) -> Result<(), Failure> {
        self.0.push(Mount::bind(utf8(&resolve(path))?, target, writable));
        Ok(())
    }

    /// Those under `role`, each with the rest of its target.
    fn under(&self, role: &str) -> impl Iterator<Item = (PathBuf, &str)> {
        self.0.iter().filter_map(move |mount| {
            Some((mount.source.as_str().into(), mount.target.strip_prefix(role)?))
        })
    }

    fn only(&self, role: &str) -> Option<PathBuf> {
        self.under(role).find(|(_, rest)| rest.is_empty()).map(|(path, _)| path)
    }
}

pub async fn gather(build: &Build, link: &JobLink) -> Result<Inputs, Failure> {
    let image = build.image.clone().unwrap_or_default();
    let review =
        MountReview { image, mounts: asked_for(build, link.run())?.0, ..MountReview::default() };
    let paths = Paths(link.review(review).await?);
    if let Some(mount) =
        paths.0.iter().find(|mount| mount.target.starts_with("/extract/") && !mount.writable)
    {
        return Err(Failure::new(
            Fault::Refused,
            format!("a volume policy allows no writing to {}", mount.source),
        ));
    }
    for (place, _) in paths.under("/extract/") {
        let folder = if place.is_dir() { &place } else { place.parent().unwrap_or(&place) };
        check_writable(folder)
            .map_err(|error| Failure::system(format!("its `extract` has no place: {error}")))?;
    }
    let injected: Vec<_> =
        paths.under("/context/").map(|(path, name)| (path, PathBuf::from(name))).collect();
    let replacement = injected.iter().rfind(|(_, name)| {
        matches!(build.recipe, BuildSource::Usual) && name == Path::new("Dockerfile")
    });
    let file = replacement.map(|(path, _)| path.clone()).or(paths.only("/Dockerfile"));
    let dockerfile = Dockerfile::read(build, file.as_deref())?;
    if let Some(name) = build.secret_args.iter().find(|name| dockerfile.declares(name)) {
        let message = format!(
            "`{name}` holds a secret, \
             which the Dockerfile's `ARG {name}` would put into the image's history"
        );
        return Err(Failure::invalid(message).hint("remove that line: a proxy needs none"));
    }
    let bases = Vec::from_iter(dockerfile.images(build));
    link.review(MountReview {
        images: [&bases[..], &build.cache_from].concat(),
        ..MountReview::default()
    })
    .await?;

    let root = paths.only("/context");
    let rules = file.map(|file| file.with_added_extension("dockerignore"));
    let mut context = blocking(move || Ok(list(root.as_deref(), rules, &injected))).await??;
    context.leave_out(&build.withheld);
    if let Some(folder) = context.unreadable.first() {
        let failure =
            Failure::system(format!("{} of the build's context cannot be read", folder.display()));
        return Err(failure.hint("make it readable, or list it in .dockerignore"));
    }
    Ok(Inputs {
        ingredients: Ingredients { dockerfile, context, ssh_agent: paths.only("/ssh-agent") },
        bases,
        archive: paths.only("/import"),
        extract: paths
            .under("/extract/")
            .map(|(path, inside)| (format!("/{inside}"), path))
            .collect(),
    })
}

fn asked_for(build: &Build, run: &RunContext) -> Result<Paths, Failure> {
    let (mut paths, here) = (Paths::default(), |written: &str| locate(".".as_ref(), written));
    let missing = |key: &str, what: &str| {
        Failure::invalid(format!("its `{key}` {what}"))
            .hint("its paths start from the working directory")
    };
    if let Some(context) = &build.context {
        if !here(context).is_dir() {
            return Err(missing("context", &format!("{context} is no folder")));
        }
        paths.add(&here(context), "/context", false)?;
    }
    if let BuildSource::Import(file) = &build.recipe {
        if !here(file).is_file() {
            return Err(missing("import", &format!("{file} is no file")));
        }
        paths.add(&here(file), "/import", false)?;
    }
    if let Some(file) = Dockerfile::path(build) {
        paths.add(&file, "/Dockerfile", false)?;
    }
    for (glob, place) in &build.inject {
        let matches = Search::matches(".".as_ref(), glob)?;
        if matches.is_empty() {
            return Err(missing("inject", &format!("`{glob}` matches nothing")));
        }
        let are_many = matches.len() > 1;
        for path in matches {
            let name: PathBuf =
                placed(place, &path, are_many).iter().filter(|part| *part != ".").collect();
            paths.add(&Path::new(".").join(path), &format!("/context/{}", utf8(&name)?), false)?;
        }
    }
    for (inside, place) in &build.extract {
        let path = here(utf8(&placed(place, inside.as_ref(), false))?);
        paths.add(&path, &format!("/extract/{}", inside.trim_start_matches('/')), true)?;
    }
    if build.ssh_agent {
        paths.add(&ssh_agent_socket(run)?, "/ssh-agent", false)?;
    }
    Ok(paths)
}

/// A `place` that is written as a folder gets `source` under its own name.
fn placed(place: &str, source: &Path, is_one_of_many: bool) -> PathBuf {
    let is_folder = is_one_of_many || matches!(place.rsplit('/').next(), Some("" | "."));
    Path::new(place).iter().chain(source.file_name().filter(|_| is_folder)).collect()
}

fn list(
    root: Option<&Path>,
    rules: Option<PathBuf>,
    injected: &[(PathBuf, PathBuf)],
) -> Result<Context, Failure> {
    let mut context =
        root.map_or_else(|| Ok(Context::default()), |root| Context::of(root, rules))?;
    for (path, name) in injected {
        context.add(path, name, &Ignore::default())?;
    }
    Ok(context)
}
