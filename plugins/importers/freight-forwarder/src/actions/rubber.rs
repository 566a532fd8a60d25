//! Registry Rubber, which gives a registry users that last for one run.

use playbook_sdk::http::Request;
use playbook_sdk::{Explain, Result};
use serde::Deserialize;

use super::with_query;

#[derive(Deserialize)]
pub struct Account {
    server: String,
    user: String,
    password: String,
}

pub fn add_user(account: Account) -> Result<()> {
    account.ask("add")
}

pub fn delete_user(account: Account) -> Result<()> {
    account.ask("delete")
}

impl Account {
    fn ask(&self, verb: &str) -> Result<()> {
        let url = format!("{}/dregister_users/{verb}", self.server);
        let url = with_query(&url, &[("user", &self.user), ("passwd", &self.password)]);
        let answer = Request::new("GET", &url).send().and_then(|answer| answer.success().map(drop));
        answer.explain(format!("{} did not {verb} the user", self.server))
    }
}
