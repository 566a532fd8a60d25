//! Solves and installs lists of conda packages, with micromamba or else pixi.

use std::collections::BTreeSet;
use std::env::consts::{ARCH, OS};
use std::fmt::Write as _;
use std::path::Path;

use playbook_protocol::{CondaFile, Failure, Pin, Tool};

use super::activation::Activated;
use super::maker::Maker;
use super::tool;

/// conda's name for this machine's platform.
pub fn platform() -> String {
    let system = if OS == "macos" { "osx" } else { OS };
    let architecture = match ARCH {
        "x86_64" => "64",
        "aarch64" if OS == "macos" => "arm64",
        "powerpc64" => "ppc64le",
        other => other,
    };
    format!("{system}-{architecture}")
}

impl Maker<'_> {
    fn conda_tool(&self) -> Result<Tool, Failure> {
        Ok(tool::choose(&[Tool::Micromamba, Tool::Pixi], self.request, self.env)?.0)
    }

    /// Solves the conda packages for this machine, and for the `others` platforms.
    pub async fn solve_all(&self, others: &[String]) -> Result<Pin, Failure> {
        let mut pin = Pin::default();
        for platform in others.iter().cloned().chain([platform()]).collect::<BTreeSet<_>>() {
            let urls = self.solve_like_earlier(&platform).await?;
            pin.conda.insert(platform, urls);
        }
        Ok(pin)
    }

    /// Solves with the versions of the request's pin, unless those no longer fit. Neither tool takes
    /// mere preferences, so a first solution tells which of the packages are still needed.
    async fn solve_like_earlier(&self, platform: &str) -> Result<String, Failure> {
        let lists = self.request.pin.as_ref().map(|pin| &pin.conda);
        let own = lists.and_then(|lists| lists.get(platform));
        // A platform that is new gets the versions of another, in builds of its own.
        let urls = own.or_else(|| lists?.values().next());
        let earlier: Vec<_> =
            urls.into_iter().flat_map(|urls| urls.lines()).filter_map(CondaFile::of).collect();
        let newest = self.solve(&self.recipe.conda, platform).await?;
        let needed: Vec<_> = newest.lines().filter_map(CondaFile::of).collect();
        let kept = earlier.iter().filter(|old| needed.iter().any(|new| new.name == old.name));
        let spec = |old: &CondaFile| match own {
            Some(_) => format!("{}={}={}", old.name, old.version, old.build),
            None => format!("{}=={}", old.name, old.version),
        };
        let kept: Vec<_> = kept.map(spec).collect();
        if kept.is_empty() {
            return Ok(newest);
        }
        Ok(self.solve(&[&self.recipe.conda[..], &kept].concat(), platform).await.unwrap_or(newest))
    }

    async fn solve(&self, specs: &[String], platform: &str) -> Result<String, Failure> {
        let packages = match self.conda_tool()? {
            Tool::Pixi => self.solve_with_pixi(specs, platform).await?,
            _ => self.solve_with_micromamba(specs, platform).await?,
        };
        let mut text = String::new();
        for (url, hash) in packages {
            let _ = writeln!(text, "{}#{hash}", self.for_pin(&url));
        }
        Ok(text)
    }

    /// The recipe's channels, with local ones as URLs.
    pub fn channels(&self) -> impl Iterator<Item = String> {
        let named = self.recipe.channels.iter().filter(|channel| *channel != "nodefaults");
        named.map(|channel| {
            if channel.starts_with(['.', '/', '~']) {
                format!(
                    "file://{}",
                    playbook_format::paths::locate(&self.env.base, channel).display()
                )
            } else {
                channel.clone()
            }
        })
    }

    /// Returns the URL and the hash of each package, in the order of installation.
    async fn solve_with_micromamba(
        &self,
        specs: &[String],
        platform: &str,
    ) -> Result<Vec<(String, String)>, Failure> {
        let only_these = self.recipe.channels.iter().any(|channel| channel == "nodefaults");
        let call = self
            .call(Tool::Micromamba, &["create", "--yes", "--dry-run", "--json"])?
            .option("prefix", self.draft.path().join("env"))
            .option("platform", platform)
            .args(self.channels().map(|channel| format!("--channel={channel}")))
            .args(only_these.then_some("--override-channels"))
            .args(self.request.is_offline.then_some("--offline"))
            .args(specs);
        let report: serde_json::Value = call.output().await?.parse().unwrap_or_default();
        let package = |package: &serde_json::Value| {
            let hash = ["sha256", "md5"].iter().filter_map(|key| package[key].as_str());
            let hash = hash.into_iter().find(|hash| !hash.is_empty())?;
            Some((package["url"].as_str()?.into(), hash.into()))
        };
        let linked = report["actions"]["LINK"].as_array();
        linked.and_then(|all| all.iter().map(package).collect()).ok_or_else(|| {
            Failure::system("micromamba has not listed each package with its URL and hash")
                .hint("update it: `micromamba self-update`")
        })
    }

    /// Installs the packages of a pin's `urls`.
    pub async fn install_conda(&self, urls: &str, folder: &Path) -> Result<Activated, Failure> {
        let urls = self.for_tool(urls);
        if self.conda_tool()? == Tool::Pixi {
            return self.install_with_pixi(&urls, folder).await;
        }
        let prefix = folder.join("env");
        let list = self.draft.path().join("explicit.txt");
        fs_err::write(&list, format!("@EXPLICIT\n{urls}"))?;
        self.call(Tool::Micromamba, &["create", "--yes"])?
            .option("prefix", &prefix)
            .option("file", &list)
            .args(self.request.is_offline.then_some("--offline"))
            .finish()
            .await?;
        let hook = self.call(Tool::Micromamba, &["shell", "activate", "--shell=bash"])?;
        self.activate(&hook.option("prefix", &prefix).output().await?).await
    }
}
