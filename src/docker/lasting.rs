//! Containers that outlast the run.

use std::collections::HashMap;

use bollard::query_parameters::{
    ListContainersOptions, LogsOptions, RemoveContainerOptions, RenameContainerOptions,
};
use futures_util::StreamExt;
use playbook_wire::Failure;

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
        self.containers(Some(HashMap::from([(kind.into(), vec![value.into()])]))).await
    }

    pub async fn containers(
        &self,
        filters: Option<HashMap<String, Vec<String>>>,
    ) -> Result<Vec<Found>, Failure> {
        let options = ListContainersOptions { all: true, filters, ..Default::default() };
        let listed = self
            .docker
            .list_containers(Some(options))
            .await
            .map_err(cannot("list its containers"))?;
        let found = listed.into_iter().filter_map(|listed| {
            Some(Found {
                container: Created { engine: self.clone(), id: listed.id? },
                // It has one more for each link to it.
                name: listed
                    .names?
                    .iter()
                    .map(|name| name.trim_start_matches('/'))
                    .find(|name| !name.contains('/'))?
                    .into(),
                image: listed.image.unwrap_or_default(),
                labels: listed.labels.unwrap_or_default(),
                is_running: listed
                    .state
                    .is_some_and(|state| ["running", "restarting"].contains(&state.as_ref())),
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
        let state = inspected.state.unwrap_or_default();
        Ok(match state.exit_code.unwrap_or_default() {
            _ if state.oom_killed == Some(true) => Some("ran out of memory".into()),
            0 if may_exit && state.running != Some(true) => None,
            code if state.running != Some(true) || state.restarting == Some(true) => {
                Some(format!("stopped with exit code {code}"))
            }
            _ => inspected
                .restart_count
                .is_some_and(|count| count > 0)
                .then(|| "stopped, and was started again".into()),
        })
    }

    pub async fn has_exited(&self) -> Result<bool, Failure> {
        Ok(self.inspect().await?.state.is_some_and(|state| state.running != Some(true)))
    }

    pub async fn is_on_host_network(&self) -> Result<bool, Failure> {
        Ok(self
            .inspect()
            .await?
            .host_config
            .and_then(|config| config.network_mode)
            .is_some_and(|mode| mode == "host"))
    }

    /// `None` where it has none of its own.
    pub async fn ip_address(&self) -> Result<Option<String>, Failure> {
        let networks =
            self.inspect().await?.network_settings.and_then(|settings| settings.networks);
        Ok(networks
            .into_iter()
            .flatten()
            .filter_map(|(_, network)| network.ip_address)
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
