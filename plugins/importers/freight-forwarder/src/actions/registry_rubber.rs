//! The actions that add and delete a user of Registry Rubber, Freight Forwarder's service for
//! registry logins that last for one run.

use playbook_sdk::http::Request;
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Result};
use serde::Deserialize;

use super::with_query;

#[derive(Deserialize, JsonSchema)]
pub struct Account {
    /// The URL of Registry Rubber.
    server: String,
    /// The name of the one-time user.
    user: String,
    /// That user's password.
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
