//! The actions that add and delete a user of Registry Rubber, Freight Forwarder's service for
//! registry logins that last for one run.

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
    account.request("add")
}

pub fn delete_user(account: Account) -> Result<()> {
    account.request("delete")
}

impl Account {
    fn request(&self, verb: &str) -> Result<()> {
        let url = format!("{}/dregister_users/{verb}", self.server);
        let url = with_query(&url, &[("user", &self.user), ("passwd", &self.password)]);
        let response =
            Request::new("GET", &url).send().and_then(|response| response.success().map(drop));
        response.explain(format!("{} did not {verb} the user", self.server))
    }
}
