//! Calls pixi, for a pixi project, and for conda packages where there is no micromamba. pixi keeps
//! an environment beside its manifest, so each call gets a manifest in playbook's own folder.

use std::fmt::Write as _;
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};

use playbook_format::paths::{between, resolve};
use playbook_format::yaml;
use playbook_protocol::{Failure, Project, Tool};

use super::activation::Activated;
use super::maker::Maker;
use super::{conda, credentials, installed};

/// The files that are copied, since pixi would follow a link to them back into the project.
const COPIED: [&str; 3] = ["pixi.toml", "pyproject.toml", "pixi.lock"];

impl Maker<'_> {
    /// Returns the URL and the hash of each package.
    pub async fn solve_with_pixi(
        &self,
        specs: &[String],
        platform: &str,
    ) -> Result<Vec<(String, String)>, Failure> {
        let mut channels: Vec<_> = self.channels().collect();
        if channels.is_empty() {
            let listed = self.env.variable("CONDA_CHANNELS").unwrap_or_default();
            let listed = listed.to_string_lossy();
            channels.extend(listed.split(',').filter(|name| !name.is_empty()).map(String::from));
        }
        // pixi takes a package only from a channel that the manifest lists.
        let named = specs.iter().filter_map(|spec| Some(spec.split_once("::")?.0.to_owned()));
        let named: Vec<_> = named.filter(|name| !channels.contains(name)).collect();
        let is_local = |channel: &String| channel.starts_with("file:") || channel.starts_with('/');
        self.check_online(channels.is_empty() || !channels.iter().chain(&named).all(is_local))?;
        let workspace = tempfile::tempdir_in(self.draft.path())?;
        let manifest = workspace.path().join("pixi.toml");
        self.call(Tool::Pixi, &["init"])?
            .option("platform", platform)
            .args(channels.iter().map(|channel| format!("--channel={channel}")))
            .args([workspace.path()])
            .finish()
            .await?;
        if !named.is_empty() {
            let add = self.call(Tool::Pixi, &["workspace", "channel", "add", "--no-install"])?;
            add.option("manifest-path", &manifest).args(named).finish().await?;
        }
        let add = self.call(Tool::Pixi, &["add", "--no-install"])?;
        add.option("manifest-path", &manifest).args(specs).finish().await?;
        let package = |package: &yaml::Node| {
            let place = package.get_text("conda")?;
            let scheme = if place.starts_with('/') { "file://" } else { "" };
            let hash = package.get_text("sha256").or(package.get_text("md5"))?;
            Some((format!("{scheme}{place}"), hash.into()))
        };
        let lock = yaml::read_leniently(&workspace.path().join("pixi.lock"));
        lock.and_then(|lock| lock.get_items("packages").iter().map(package).collect()).ok_or_else(
            || Failure::system("pixi has not listed each package with its URL and hash"),
        )
    }

    /// Installs a list of `URL#HASH` lines, by way of a lock file that has just these.
    pub async fn install_with_pixi(&self, urls: &str, folder: &Path) -> Result<Activated, Failure> {
        self.check_online(urls.lines().any(|url| !url.starts_with("file:")))?;
        let platform = conda::platform();
        let mut chosen = String::new();
        let mut described = String::new();
        for (url, hash) in urls.lines().filter_map(|line| line.rsplit_once('#')) {
            let subdir = yaml::flow_text(url.rsplit('/').nth(1).unwrap_or_default());
            let kind = if hash.len() == 64 { "sha256" } else { "md5" };
            let [url, hash] = [url, hash].map(yaml::flow_text);
            let _ = writeln!(chosen, "      - conda: {url}");
            let _ = writeln!(described, "- {{conda: {url}, subdir: {subdir}, {kind}: {hash}}}");
        }
        let manifest =
            format!("[workspace]\nname = 'playbook'\nchannels = []\nplatforms = ['{platform}']\n");
        let lock = format!(
            "version: 6\nenvironments:\n  default:\n    channels: []\n    packages:\n      \
            {platform}:\n{chosen}packages:\n{described}"
        );
        fs_err::write(folder.join("pixi.toml"), manifest)?;
        fs_err::write(folder.join("pixi.lock"), &lock)?;
        let installed = self.install_workspace(folder).await;
        fs_err::write(folder.join("pixi.lock"), credentials::strip(&lock))?;
        let (prefix, mut variables) = installed?;
        variables.retain(|(name, _)| !name.starts_with("PIXI_"));
        Ok((prefix, variables))
    }

    /// Installs the project's default environment, from a folder of links to the project's files.
    pub async fn install_pixi_project(
        &self,
        project: &Project,
        folder: &Path,
    ) -> Result<Activated, Failure> {
        let source = resolve(&self.env.base.join(&project.folder));
        self.check_online(fs_err::read_to_string(source.join("pixi.lock"))?.contains(": http"))?;
        // In the copy, pixi would take each link to a local package for a change of the lock file.
        let check = self.call(Tool::Pixi, &["list", "--locked", "--no-install"])?;
        check.option("manifest-path", &source).output().await?;
        let local =
            self.recipe.local.iter().map(|package| resolve(&self.env.base.join(&package.path)));
        let outside: Vec<_> = local.filter(|path| !path.starts_with(&source)).collect();
        // A path such as `../lib` must lead to its package from the copy too.
        let climbs = |path: &PathBuf| {
            between(&source, path).components().filter(|part| *part == Component::ParentDir).count()
        };
        let depth = outside.iter().map(climbs).max().unwrap_or(0);
        let top = source.ancestors().nth(depth).unwrap_or(&source);
        let in_copy = |path: &Path| folder.join("project").join(between(top, path));
        let copy: PathBuf = in_copy(&source).components().collect();
        fs_err::create_dir_all(copy.join(".pixi"))?;
        for name in installed::names_in(&source).iter().filter(|name| *name != ".pixi") {
            if COPIED.contains(&name.as_str()) {
                fs_err::copy(source.join(name), copy.join(name))?;
            } else {
                symlink(source.join(name), copy.join(name))?;
            }
        }
        for path in outside.iter().filter(|path| !in_copy(path).exists()) {
            fs_err::create_dir_all(in_copy(path).parent().unwrap_or(folder))?;
            symlink(path, in_copy(path))?;
        }
        if let Ok(settings) = std::fs::read(source.join(".pixi/config.toml")) {
            fs_err::write(copy.join(".pixi/config.toml"), settings)?;
        }
        let (prefix, mut variables) = self.install_workspace(&copy).await?;
        let [own, copy, source] =
            [&copy.join(".pixi"), &copy, &source].map(|it| it.display().to_string());
        for (_, value) in &mut variables {
            let parts: Vec<_> =
                value.split(&own).map(|part| part.replace(&copy, &source)).collect();
            *value = parts.join(&own);
        }
        variables.retain(|(name, _)| project.is_tied || !name.starts_with("PIXI_"));
        Ok((prefix, variables))
    }

    async fn install_workspace(&self, folder: &Path) -> Result<Activated, Failure> {
        let call =
            |words| Ok::<_, Failure>(self.call(Tool::Pixi, words)?.option("manifest-path", folder));
        call(&["config", "set", "--local", "detached-environments", "false"])?.finish().await?;
        // `install` would reuse the last build of a folder for as long as its manifest stays the same.
        let has_sources = self.recipe.project.is_some() && !self.recipe.local.is_empty();
        call(if has_sources { &["reinstall", "--frozen"] } else { &["install", "--frozen"] })?
            .finish()
            .await?;
        let hook = call(&["shell-hook", "--frozen", "--shell=bash"])?.output().await?;
        self.activate(&hook).await
    }

    fn check_online(&self, needs_network: bool) -> Result<(), Failure> {
        if !(self.request.is_offline && needs_network) {
            return Ok(());
        }
        let name = &self.request.name;
        Err(Failure::system(format!(
            "the environment ({name}) is not made yet, and pixi cannot work offline"
        ))
        .hint("make the environment once without --offline"))
    }
}
