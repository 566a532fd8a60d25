//! The files of this machine that a build reads and writes, as the policies allow them.

use std::path::{Path, PathBuf};

use playbook_agent::container::sockets::ssh_agent_socket;
use playbook_format::paths::{locate, resolve};
use playbook_format::pattern::{Ignore, Search};
use playbook_net::dockerfile::Dockerfile;
use playbook_protocol::{Build, BuildSource, Failure, Fault, ImagePin, Mount, MountReview};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::check_writable;
use playbook_system::folders::utf8;
use playbook_system::run_context::RunContext;
use playbook_system::sync::blocking;

use super::bases;
use crate::api::{BuildContext, BuildPayload};

/// Everything that a build reads and writes, after the policies' review.
pub struct BuildInputs {
    pub payload: BuildPayload,
    /// The build's base images that no digest in the lock file stands for.
    pub bases: Vec<String>,
    /// The images that the build needs, as they are written.
    pub used: Vec<String>,
    /// The tar file to import, in place of a build.
    pub archive: Option<PathBuf>,
    /// The paths in the image to extract, each with its destination on this machine.
    pub extract: Vec<(String, PathBuf)>,
}

/// A build's paths as mounts, for the policies to review. A mount's target names the path's role.
#[derive(Default)]
struct BuildPaths(Vec<Mount>);

impl BuildPaths {
    fn add(&mut self, path: &Path, target: &str, writable: bool) -> Result<(), Failure> {
        self.0.push(Mount::bind(utf8(&resolve(path))?, target, writable));
        Ok(())
    }

    /// Returns the paths whose targets start with `role`, each with the rest of its target.
    fn under(&self, role: &str) -> impl Iterator<Item = (PathBuf, &str)> {
        self.0.iter().filter_map(move |mount| {
            Some((mount.source.as_str().into(), mount.target.strip_prefix(role)?))
        })
    }

    fn only(&self, role: &str) -> Option<PathBuf> {
        self.under(role).find(|(_, rest)| rest.is_empty()).map(|(path, _)| path)
    }
}

pub async fn gather(build: &Build, link: &JobLink) -> Result<BuildInputs, Failure> {
    let image = build.image.clone().unwrap_or_default();
    let review = MountReview {
        image,
        mounts: requested_paths(build, link.run())?.0,
        ..MountReview::default()
    };
    let paths = BuildPaths(link.review(review).await?);
    if let Some(mount) =
        paths.0.iter().find(|mount| mount.target.starts_with("/extract/") && !mount.writable)
    {
        return Err(Failure::new(
            Fault::Refused,
            format!("a volume policy allows no writing to {}", mount.source),
        ));
    }
    for (destination, _) in paths.under("/extract/") {
        let folder = if destination.is_dir() {
            &destination
        } else {
            destination.parent().unwrap_or(&destination)
        };
        check_writable(folder)
            .map_err(|error| Failure::system(format!("its `extract` has no place: {error}")))?;
    }
    let injected: Vec<_> =
        paths.under("/context/").map(|(path, name)| (path, PathBuf::from(name))).collect();
    let replacement = injected.iter().rfind(|(_, name)| {
        matches!(build.source, BuildSource::Usual) && name == Path::new("Dockerfile")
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
    bases::check(build, &dockerfile)?;
    // An image that a policy allows only by its tag is judged by that, and then checked to have it.
    let is_by_digest = |pin: &ImagePin| matches!(pin, ImagePin::Registry { needs_tag: false, .. });
    let judged = dockerfile.pinned(build, is_by_digest).images(&bases::with_pinned_frontend(build));
    let images = judged.into_iter().chain(build.cache_from.iter().cloned()).collect();
    link.review(MountReview { images, ..MountReview::default() }).await?;
    let used = Vec::from_iter(dockerfile.used_images(build));
    let mut bases = Vec::from_iter(dockerfile.images(build));
    bases.retain(|name| !matches!(Dockerfile::pin(build, name), Some(ImagePin::Registry { .. })));
    let dockerfile = dockerfile.pinned(build, |_| true);

    let root = paths.only("/context");
    let rules = file.map(|file| file.with_added_extension("dockerignore"));
    let mut context =
        blocking(move || Ok(list_context(root.as_deref(), rules, &injected))).await??;
    context.leave_out(&build.withheld);
    if let Some(folder) = context.unreadable.first() {
        let failure =
            Failure::system(format!("{} of the build's context cannot be read", folder.display()));
        return Err(failure.hint("make it readable, or list it in .dockerignore"));
    }
    Ok(BuildInputs {
        payload: BuildPayload { dockerfile, context, ssh_agent: paths.only("/ssh-agent") },
        bases,
        used,
        archive: paths.only("/import"),
        extract: paths
            .under("/extract/")
            .map(|(path, image_path)| (format!("/{image_path}"), path))
            .collect(),
    })
}

fn requested_paths(build: &Build, run: &RunContext) -> Result<BuildPaths, Failure> {
    let mut paths = BuildPaths::default();
    let local_path = |written: &str| locate(&build.folder, written);
    let missing = |key: &str, what: &str| {
        Failure::invalid(format!("its `{key}` {what}"))
            .hint("its paths start from the working directory")
    };
    if let Some(context) = &build.context {
        if !local_path(context).is_dir() {
            return Err(missing("context", &format!("{context} is no folder")));
        }
        paths.add(&local_path(context), "/context", false)?;
    }
    if let BuildSource::Import(file) = &build.source {
        if !local_path(file).is_file() {
            return Err(missing("import", &format!("{file} is no file")));
        }
        paths.add(&local_path(file), "/import", false)?;
    }
    if let Some(file) = Dockerfile::path(build) {
        paths.add(&file, "/Dockerfile", false)?;
    }
    let base = resolve(&build.folder);
    for (glob, destination) in &build.inject {
        let matches = Search::matches(&base, glob)?;
        if matches.is_empty() {
            return Err(missing("inject", &format!("`{glob}` matches nothing")));
        }
        let are_many = matches.len() > 1;
        for path in matches {
            let name: PathBuf = target_path(destination, &path, are_many)
                .iter()
                .filter(|part| *part != ".")
                .collect();
            paths.add(&base.join(path), &format!("/context/{}", utf8(&name)?), false)?;
        }
    }
    for (image_path, destination) in &build.extract {
        let path = local_path(utf8(&target_path(destination, image_path.as_ref(), false))?);
        paths.add(&path, &format!("/extract/{}", image_path.trim_start_matches('/')), true)?;
    }
    if build.ssh_agent {
        paths.add(&ssh_agent_socket(run)?, "/ssh-agent", false)?;
    }
    Ok(paths)
}

/// Returns where `source` goes. If `destination` is written as a folder, `source` keeps its name
/// inside that folder.
fn target_path(destination: &str, source: &Path, is_one_of_many: bool) -> PathBuf {
    let is_folder = is_one_of_many || matches!(destination.rsplit('/').next(), Some("" | "."));
    Path::new(destination).iter().chain(source.file_name().filter(|_| is_folder)).collect()
}

fn list_context(
    root: Option<&Path>,
    rules: Option<PathBuf>,
    injected: &[(PathBuf, PathBuf)],
) -> Result<BuildContext, Failure> {
    let mut context =
        root.map_or_else(|| Ok(BuildContext::default()), |root| BuildContext::of(root, rules))?;
    for (path, name) in injected {
        context.add(path, name, &Ignore::default())?;
    }
    Ok(context)
}
