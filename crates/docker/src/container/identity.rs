//! The user that a container's program runs as.

use nix::unistd;
use nix::unistd::{Gid, Group};
use playbook_protocol::{Failure, User};

use crate::api::{Capabilities, Engine};

/// The user who runs playbook.
pub struct Caller {
    /// The folder that holds the workspace by default.
    pub home: String,
    /// The ids that a container must run with, so that its files belong to the caller.
    pub ids: Ids,
}

/// A user's name, uid and groups.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Ids {
    pub name: String,
    pub uid: u32,
    /// Each gid with its name. The primary group comes first.
    pub groups: Vec<(u32, String)>,
}

/// A container's `user`, resolved.
pub struct Identity {
    /// The user in Docker's notation. `None` keeps the image's user.
    pub user: Option<String>,
    /// `None` where only the image knows the ids.
    pub ids: Option<Ids>,
    pub capabilities: Capabilities,
    /// Whether the agent starts as root, and creates the user.
    pub create: bool,
}

impl Caller {
    pub async fn current(engine: &Engine) -> Result<Self, Failure> {
        let name = engine.run.user();
        let uid = unistd::geteuid();
        let gid = unistd::getegid();
        let home = format!("/home/{name}");
        if !uid.is_root() && engine.is_rootless().await? {
            return Ok(Self { home, ids: Ids::numbered(0, 0) });
        }
        let others =
            unistd::getgroups().unwrap_or_default().into_iter().filter(|other| *other != gid);
        let named = |gid: Gid| {
            let known = Group::from_gid(gid).ok().flatten().map(|group| group.name);
            (gid.as_raw(), known.unwrap_or_else(|| format!("group{gid}")))
        };
        Ok(Self {
            home,
            ids: Ids {
                name,
                uid: uid.as_raw(),
                groups: [gid].into_iter().chain(others).map(named).collect(),
            },
        })
    }

    pub fn identity(&self, user: &User) -> Identity {
        let of = |ids: Ids, capabilities| Identity {
            user: Some(format!("{}:{}", ids.uid, ids.gid())),
            ids: Some(ids),
            capabilities,
            create: false,
        };
        match user {
            User::Caller => of(self.ids.clone(), Capabilities::None),
            User::Dynamic => Identity {
                user: Some("0:0".into()),
                create: true,
                ..of(self.ids.clone(), Capabilities::ToCreateUser)
            },
            User::Root => of(Ids::numbered(0, 0), Capabilities::Usual),
            User::Image => {
                Identity { user: None, ids: None, capabilities: Capabilities::None, create: false }
            }
            User::Named(text) => {
                let (uid, gid) = text.split_once(':').unwrap_or((text, "0"));
                let ids = uid.parse().ok().map(|uid| Ids::numbered(uid, gid.parse().unwrap_or(0)));
                Identity {
                    user: Some(text.clone()),
                    ids,
                    capabilities: Capabilities::None,
                    create: false,
                }
            }
        }
    }
}

impl Ids {
    fn numbered(uid: u32, gid: u32) -> Self {
        let name = |kind: &str, id| if id == 0 { "root".into() } else { format!("{kind}{id}") };
        Self { name: name("user", uid), uid, groups: vec![(gid, name("group", gid))] }
    }

    pub fn gid(&self) -> u32 {
        self.groups.first().map_or(0, |group| group.0)
    }
}
