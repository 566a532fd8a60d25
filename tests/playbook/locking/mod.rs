//! Tests of `playbook lock`, `--locked` and `--offline`.

mod builds;
mod file;
mod flags;
mod images;
mod packages;
mod policies;

use std::ops::Deref;

use crate::support::Project;
use crate::support::docker::{SHELL, engine};
use crate::support::registry::Registry;

/// A project, and a real registry whose images differ in the variable WORD.
///
/// `APP` stands for the repository in all that `put`, `sh` and `has` are given.
struct Shop {
    registry: Registry,
    project: Project,
    repository: String,
}

impl Shop {
    /// Starts a registry in which `APP:1` has the word `one`.
    fn open() -> Result<Self, String> {
        let registry = engine().and_then(|()| Registry::start())?;
        let project = Project::new("").logged_in(&registry.address);
        let shop = Self { repository: format!("{}/app", registry.address), registry, project };
        shop.publish("1", "one");
        Ok(shop)
    }

    fn expand(&self, text: &str) -> String {
        text.replace("APP", &self.repository)
    }

    fn put(&self, file: &str, text: &str) -> &Self {
        self.write(file, self.expand(text));
        self
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        self.shell(&self.expand(script))
    }

    /// Creates `APP:TAG` on the engine alone.
    fn make(&self, tag: &str, word: &str) {
        self.make_from(SHELL, tag, word);
    }

    fn make_from(&self, base: &str, tag: &str, word: &str) {
        self.sh(&format!(
            "id=$(docker create --pull never {base} true)
            docker commit -c 'ENV WORD={word}' $id APP:{tag}; docker rm $id"
        ));
    }

    /// Moves the registry's `tag` to a new image, which the engine does not keep. Returns its digest.
    fn publish(&self, tag: &str, word: &str) -> String {
        self.make(tag, word);
        let pushed = self.sh(&format!("docker push APP:{tag}; docker rmi APP:{tag}"));
        pushed.split_once("digest: sha256:").unwrap().1[..64].into()
    }

    /// Removes the repository's images from the engine, and the volumes of their environments.
    fn forget(&self) {
        let script = self.expand(
            "for id in $(docker images -q --no-trunc APP | cut -c8-19 | sort -u); do
                docker volume ls -q --filter name=-$id | xargs -r docker volume rm; docker rmi -f $id
            done",
        );
        let _ = self.command("sh").args(["-c", &script]).output();
    }

    /// The tags of the repository that the lock file pins.
    fn pinned_tags(&self) -> Vec<String> {
        let lock: serde_yaml::Value = serde_yaml::from_str(&self.read("playbook.lock")).unwrap();
        let names = lock["images"].as_mapping().into_iter().flat_map(serde_yaml::Mapping::keys);
        names.map(|name| name.as_str().unwrap().replace(&self.expand("APP:"), "")).collect()
    }
}

impl Deref for Shop {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}

impl Drop for Shop {
    fn drop(&mut self) {
        self.forget();
    }
}

const PRINTS_WORD: &str = "steps: [{run: echo $WORD, docker: 'APP:1'}]";
