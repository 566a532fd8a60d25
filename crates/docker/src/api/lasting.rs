//! Containers that outlast the run.

use std::collections::HashMap;

use bollard::query_parameters::{LogsOptions, RemoveContainerOptions, RenameContainerOptions};
use futures_util::StreamExt;
use playbook_protocol::Failure;
use serde_json::{Value, json};

use super::container::start_failure;
use super::engine::{cannot, is_not_found};
use super::{Created, Engine, owner};

const LOG_LINES: usize = 40;

pub struct Found {
    pub container: Created,
    pub name: String,
    pub labels: HashMap<String, String>,
    /// By the name that it was started by.
    pub image: String,
    pub is_running: bool,
}

impl Found {
    /// Whether it is a step's or a service's, of any run of playbook.
    pub fn is_of_a_run(&self) -> bool {
        self.labels.contains_key(owner::LABEL)
    }
}

impl Engine {
    /// `kind` is `label` or `name`.
    pub async fn containers_with(&self, kind: &str, value: &str) -> Result<Vec<Found>, Failure> {
        self.containers_by(&json!({kind: [value]})).await
    }

    pub async fn containers(&self) -> Result<Vec<Found>, Failure> {
        self.containers_by(&json!({})).await
    }

    async fn containers_by(&self, filters: &Value) -> Result<Vec<Found>, Failure> {
        let listed = self.list_containers(filters).await.map_err(cannot("list its containers"))?;
        let found = listed.into_iter().filter_map(|listed| {
            // It has one more name for each link to it.
            let mut names = listed.names.iter().map(|name| name.trim_start_matches('/'));
            Some(Found {
                container: Created { engine: self.clone(), id: listed.id },
                name: names.find(|name| !name.contains('/'))?.into(),
                image: listed.image,
                labels: listed.labels,
                is_running: ["running", "restarting"].contains(&listed.state.as_str()),
            })
        });
        Ok(found.collect())
    }

    pub async fn container_named(&self, name: &str) -> Result<Option<Found>, Failure> {
        Ok(self.containers_with("name", name).await?.into_iter().find(|found| found.name == name))
    }
}

impl Created {
    /// Starts it, with no one attached.
    pub async fn launch(&self) -> Result<(), Failure> {
        self.engine.docker.start_container(&self.id, None).await.map_err(start_failure)
    }

    /// Gives it its own `stop_timeout` to end.
    pub async fn halt(&self) -> Result<(), Failure> {
        self.engine
            .patient()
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

    /// `with_data` takes the volumes that only it has along.
    pub async fn discard(&self, with_data: bool) -> Result<(), Failure> {
        let options = RemoveContainerOptions { force: true, v: with_data, link: false };
        match self.engine.docker.remove_container(&self.id, Some(options)).await {
            Err(error) if !is_not_found(&error) => Err(cannot("remove the container")(error)),
            _ => Ok(()),
        }
    }

    /// `None` as long as it has run without a break since it was started, or if it `may_exit` and
    /// has ended well.
    pub async fn breakdown(&self, may_exit: bool) -> Result<Option<String>, Failure> {
        let inspected = self.inspect().await?;
        let state = inspected.state;
        Ok(match state.exit_code.unwrap_or_default() {
            _ if state.oom_killed => Some("ran out of memory".into()),
            0 if may_exit && !state.running => None,
            code if !state.running || state.restarting => {
                Some(format!("stopped with exit code {code}"))
            }
            _ => (inspected.restart_count > 0).then(|| "stopped, and was started again".into()),
        })
    }

    pub async fn has_exited(&self) -> Result<bool, Failure> {
        Ok(!self.inspect().await?.state.running)
    }

    pub async fn is_on_host_network(&self) -> Result<bool, Failure> {
        Ok(self.inspect().await?.host_config.network_mode == "host")
    }

    /// `None` where it has none of its own.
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
