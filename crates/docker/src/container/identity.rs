//! The user that a container's program runs as.

use nix::unistd;
use nix::unistd::Gid;
use playbook_agent::container::accounts::Ids;
use playbook_agent::container::usual_home;
use playbook_protocol::{Failure, User};
use playbook_system::accounts;

use crate::api::{Capabilities, Engine};

/// The user who runs playbook.
pub struct Caller {
    /// The folder that holds the workspace by default.
    pub home: String,
    /// The ids that a container must run with, so that its files belong to the caller.
    pub ids: Ids,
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
        let home = usual_home(&engine.run);
        if !uid.is_root() && engine.is_rootless().await? {
            return Ok(Self { home, ids: Ids::numbered(0, 0) });
        }
        let others =
            unistd::getgroups().unwrap_or_default().into_iter().filter(|other| *other != gid);
        let named = |gid: Gid| {
            let known = accounts::group_name(gid);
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
