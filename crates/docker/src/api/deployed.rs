//! Lists and controls the containers that outlast a run.

use std::collections::HashMap;

use bollard::query_parameters::{LogsOptions, RemoveContainerOptions, RenameContainerOptions};
use futures_util::StreamExt;
use playbook_protocol::Failure;
use serde_json::{Value, json};

use super::container::start_failure;
use super::engine::{cannot, is_not_found};
use super::{ContainerHandle, Engine, owner};

const LOG_LINES: usize = 40;

/// A container in an engine's listing.
pub struct FoundContainer {
    pub container: ContainerHandle,
    pub name: String,
    pub labels: HashMap<String, String>,
    /// The container's image, by the name that the container was created with.
    pub image: String,
    pub is_running: bool,
}

impl FoundContainer {
    /// Whether the container belongs to a step or a service of any run of playbook.
    pub fn belongs_to_a_run(&self) -> bool {
        self.labels.contains_key(owner::LABEL)
    }
}

impl Engine {
    /// Lists the containers that match one filter. `kind` is `label` or `name`.
    pub async fn containers_with(
        &self,
        kind: &str,
        value: &str,
    ) -> Result<Vec<FoundContainer>, Failure> {
        self.containers_by(&json!({kind: [value]})).await
    }

    pub async fn containers(&self) -> Result<Vec<FoundContainer>, Failure> {
        self.containers_by(&json!({})).await
    }

    async fn containers_by(&self, filters: &Value) -> Result<Vec<FoundContainer>, Failure> {
        let listed = self.list_containers(filters).await.map_err(cannot("list its containers"))?;
        let found = listed.into_iter().filter_map(|listed| {
            // A container has one more name, with a `/` in it, for each link to the container.
            let mut names = listed.names.iter().map(|name| name.trim_start_matches('/'));
            Some(FoundContainer {
                container: ContainerHandle { engine: self.clone(), id: listed.id },
                name: names.find(|name| !name.contains('/'))?.into(),
                image: listed.image,
                labels: listed.labels,
                is_running: ["running", "restarting"].contains(&listed.state.as_str()),
            })
        });
        Ok(found.collect())
    }

    pub async fn container_named(&self, name: &str) -> Result<Option<FoundContainer>, Failure> {
        Ok(self.containers_with("name", name).await?.into_iter().find(|found| found.name == name))
    }
}

impl ContainerHandle {
    /// Starts the container without attaching to it.
    pub async fn start_detached(&self) -> Result<(), Failure> {
        self.engine.docker.start_container(&self.id, None).await.map_err(start_failure)
    }

    /// Stops the container, which has its own `stop_timeout` to exit before it is killed.
    pub async fn stop_gracefully(&self) -> Result<(), Failure> {
        self.engine
            .with_long_timeout()
            .stop_container(&self.id, None)
            .await
            .map_err(cannot("stop the container"))
    }

    pub async fn rename(&self, name: &str) -> Result<(), Failure> {
        let renamed = self
            .engine
            .docker
            .rename_container(&self.id, RenameContainerOptions { name: name.into() })
            .await;
        renamed.map_err(cannot(&format!("call the container {name}")))
    }

    /// Removes the container, and with `with_volumes` also its anonymous volumes.
    pub async fn discard(&self, with_volumes: bool) -> Result<(), Failure> {
        let options = RemoveContainerOptions { force: true, v: with_volumes, link: false };
        match self.engine.docker.remove_container(&self.id, Some(options)).await {
            Err(error) if !is_not_found(&error) => Err(cannot("remove the container")(error)),
            _ => Ok(()),
        }
    }

    /// Describes how the container crashed. Returns `None` if the container has run without a break
    /// since its start, or if it `may_exit` and has exited with code 0.
    pub async fn crash_reason(&self, may_exit: bool) -> Result<Option<String>, Failure> {
        let inspected = self.inspect().await?;
        let state = inspected.state;
        Ok(match state.exit_code.unwrap_or_default() {
            _ if state.oom_killed => Some("ran out of memory".into()),
            0 if may_exit && !state.running => None,
            code if !state.running || state.restarting => {
                Some(format!("stopped with exit code {code}"))
            }
            _ => (inspected.restart_count > 0)
                .then(|| "exited, and the engine had to restart it".into()),
        })
    }

    pub async fn has_exited(&self) -> Result<bool, Failure> {
        Ok(!self.inspect().await?.state.running)
    }

    pub async fn is_on_host_network(&self) -> Result<bool, Failure> {
        Ok(self.inspect().await?.host_config.network_mode == "host")
    }

    /// Returns `None` if the container has no IP address of its own.
    pub async fn ip_address(&self) -> Result<Option<String>, Failure> {
        let networks = self.inspect().await?.network_settings.networks;
        Ok(networks
            .into_values()
            .map(|network| network.address)
            .find(|address| !address.is_empty()))
    }

    pub async fn log_tail(&self) -> String {
        let options = LogsOptions {
            stdout: true,
            stderr: true,
            tail: LOG_LINES.to_string(),
            ..Default::default()
        };
        let frames: Vec<_> = self.engine.docker.logs(&self.id, Some(options)).collect().await;
        frames.into_iter().flatten().map(|frame| frame.to_string()).collect()
    }
}
