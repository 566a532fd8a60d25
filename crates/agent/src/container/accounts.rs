//! Adds a user that the image does not know to `/etc/passwd` and `/etc/group`. Many programs fail
//! for a uid with no name.

use std::fmt::Write as _;

use serde::{Deserialize, Serialize};

pub const FILES: [&str; 2] = ["/etc/passwd", "/etc/group"];

/// A user's name, uid and groups.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ids {
    pub name: String,
    pub uid: u32,
    /// Each gid with its name. The primary group comes first.
    pub groups: Vec<(u32, String)>,
}

impl Ids {
    pub fn numbered(uid: u32, gid: u32) -> Self {
        let name = |kind: &str, id| if id == 0 { "root".into() } else { format!("{kind}{id}") };
        Self { name: name("user", uid), uid, groups: vec![(gid, name("group", gid))] }
    }

    pub fn gid(&self) -> u32 {
        self.groups.first().map_or(0, |group| group.0)
    }
}

/// The texts of `/etc/passwd` and `/etc/group`, in the order of `FILES`.
#[derive(Default, Serialize, Deserialize)]
pub struct Accounts(pub [String; 2]);

impl Accounts {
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
