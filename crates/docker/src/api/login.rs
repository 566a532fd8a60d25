//! A registry's credentials in the form that the engine takes.

use bollard::auth::DockerCredentials;
use playbook_net::credentials::{self, Credentials};
use playbook_system::channel::JobLink;

/// The credentials for `registry`. Returns `None`, with a warning, if they cannot be read.
pub async fn find(registry: &str, link: &JobLink) -> Option<DockerCredentials> {
    let Credentials { username, password, serveraddress, identitytoken } =
        credentials::find_or_warn(registry, link).await?;
    Some(DockerCredentials {
        username,
        password,
        serveraddress,
        identitytoken,
        ..Default::default()
    })
}
