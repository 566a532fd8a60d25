//! The names and ids of this machine's users and groups.
//!
//! A cluster keeps its accounts in LDAP or NIS, which only the machine's own C library can reach.
//! A static build has another library, so it asks `getent` for an account that the files lack.

#![expect(clippy::disallowed_methods, reason = "this module is the one that looks up accounts")]

use std::process::{Command, Stdio};
use std::sync::Mutex;

use nix::unistd::{Gid, Group, Uid, User};

use crate::sync::lock;

/// The path is fixed, since the caller's PATH must not choose the name that an audit records.
const GETENT: &str = "/usr/bin/getent";

/// The name of the effective user. It is remembered, since a lookup may cross the network.
pub fn own_name() -> Option<String> {
    static LAST: Mutex<Option<(Uid, Option<String>)>> = Mutex::new(None);
    let uid = Uid::effective();
    let mut last = lock(&LAST);
    last.take_if(|(other, _)| *other != uid);
    last.get_or_insert_with(|| (uid, user_name(uid))).1.clone()
}

fn user_name(uid: Uid) -> Option<String> {
    let known = User::from_uid(uid).ok().flatten().map(|user| user.name);
    known.or_else(|| Some(ask("passwd", &uid.to_string())?.name))
}

pub fn group_name(gid: Gid) -> Option<String> {
    let known = Group::from_gid(gid).ok().flatten().map(|group| group.name);
    known.or_else(|| Some(ask("group", &gid.to_string())?.name))
}

pub fn user_id(name: &str) -> Option<u32> {
    let known = User::from_name(name).ok().flatten().map(|user| user.uid.as_raw());
    known.or_else(|| Some(ask("passwd", name)?.id))
}

pub fn group_id(name: &str) -> Option<u32> {
    let known = Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
    known.or_else(|| Some(ask("group", name)?.id))
}

struct Account {
    name: String,
    id: u32,
}

fn ask(database: &str, key: &str) -> Option<Account> {
    if !cfg!(target_feature = "crt-static") {
        return None;
    }
    let mut getent = Command::new(GETENT);
    let answer =
        getent.args(["--", database, key]).env_clear().stdin(Stdio::null()).output().ok()?;
    let line = String::from_utf8(answer.stdout).ok()?;
    let mut fields = line.split(':');
    Some(Account { name: fields.next()?.into(), id: fields.nth(1)?.parse().ok()? })
}
