//! Adds a user that the image does not know to `/etc/passwd` and `/etc/group`. Many programs fail
//! for a uid with no name.

use std::fmt::Write as _;
use std::io::Write as _;
use std::path::PathBuf;

use playbook_protocol::{Digest, Failure};
use playbook_system::channel::JobLink;
use playbook_system::folders;
use serde::{Deserialize, Serialize};

use super::identity::Ids;
use crate::api::{ContainerSpec, Image, Resources};

pub const FILES: [&str; 2] = ["/etc/passwd", "/etc/group"];

/// The texts of `/etc/passwd` and `/etc/group`, in the order of `FILES`.
#[derive(Default, Serialize, Deserialize)]
pub struct Accounts(pub [String; 2]);

impl Accounts {
    /// Returns the accounts of `image`. Reading the files takes a container, so they are cached by
    /// the image's id.
    pub async fn of(
        image: &Image,
        resources: &mut Resources,
        link: &JobLink,
    ) -> Result<Self, Failure> {
        let entry = folders::cache(link.run()).map(|cache| {
            cache.join("accounts-1").join(Digest::of(image.id.as_bytes()).to_string())
        });
        if let Some(known) = entry.as_ref().and_then(Self::read) {
            return Ok(known);
        }
        let container = resources.container(ContainerSpec::idle(image), link).await?;
        let mut accounts = Self::default();
        for (text, file) in accounts.0.iter_mut().zip(FILES) {
            *text = String::from_utf8_lossy(&container.read_file(file).await?.unwrap_or_default())
                .into();
        }
        // If the cache cannot be written, the next step reads the files again.
        let _ = entry.map(|entry| accounts.write(&entry));
        Ok(accounts)
    }

    /// Reads a cache entry. The first line is the digest of the second, which has both texts as
    /// JSON.
    fn read(entry: &PathBuf) -> Option<Self> {
        let text = std::fs::read_to_string(entry).ok()?;
        let (digest, json) = text.split_once('\n')?;
        serde_json::from_str(json)
            .ok()
            .filter(|_| Digest::parse(digest) == Some(Digest::of(json.as_bytes())))
    }

    fn write(&self, entry: &std::path::Path) -> std::io::Result<()> {
        let folder = entry.parent().unwrap_or(entry);
        std::fs::create_dir_all(folder)?;
        let json = serde_json::to_string(self)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        write!(file, "{}\n{json}", Digest::of(json.as_bytes()))?;
        file.persist(entry).map(drop).map_err(Into::into)
    }

    /// The name that the image has for `uid`.
    pub fn user(&self, uid: u32) -> Option<&str> {
        name_of(&self.0[0], uid)
    }

    /// Resolves `USER[:GROUP]` to a uid and a gid. An empty text stands for root.
    pub fn owner(&self, text: &str) -> Option<(u32, u32)> {
        let (user, group) = text.split_once(':').unwrap_or((text, ""));
        let user = if user.is_empty() { "0" } else { user };
        let field = |file: usize, name: &str, index: usize| {
            let mut lines = self.0[file].lines().map(|line| line.split(':').collect::<Vec<_>>());
            lines
                .find(|fields| fields[0] == name || fields.get(2) == Some(&name))?
                .get(index)?
                .parse()
                .ok()
        };
        let gid = group.parse().ok().or_else(|| field(1, group, 2).or(field(0, user, 3)));
        Some((user.parse().ok().or(field(0, user, 2))?, gid.unwrap_or(0)))
    }

    /// Returns each file's text with `ids` added, or `None` for a file that has them all already.
    pub fn with(&self, ids: &Ids, home: &str) -> [Option<String>; 2] {
        let [passwd, group] = &self.0;
        let user = self
            .user(ids.uid)
            .is_none()
            .then(|| format!("{}:x:{}:{}::{home}:/bin/sh\n", ids.name, ids.uid, ids.gid()));
        let mut groups = String::new();
        for (gid, name) in ids.groups.iter().filter(|(gid, _)| name_of(group, *gid).is_none()) {
            let _ = writeln!(groups, "{name}:x:{gid}:");
        }
        // The new lines come first, in case the image has the same name for another id.
        [user.map(|line| line + passwd), (!groups.is_empty()).then(|| groups + group)]
    }
}

fn name_of(file: &str, id: u32) -> Option<&str> {
    let id = id.to_string();
    file.lines().find(|line| line.split(':').nth(2) == Some(&id))?.split(':').next()
}
