//! An engine's replies about its containers, its images and itself. The types have only the fields
//! that playbook uses. Any field may be missing or null, since engines differ from the API and from
//! each other.

use std::collections::HashMap;

use bollard::errors::Error;
use bollard::models::ImageConfig;
use http_body_util::BodyExt;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{Engine, causes};

const LISTING_RETRIES: u32 = 5;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct ContainerDetails {
    pub id: String,
    /// The image's id.
    pub image: String,
    pub state: ContainerState,
    pub restart_count: u64,
    pub config: ContainerSettings,
    pub host_config: HostSettings,
    pub mounts: Vec<MountPoint>,
    pub network_settings: NetworkSettings,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
#[expect(clippy::struct_excessive_bools, reason = "the API has them")]
pub struct ContainerState {
    pub status: String,
    pub running: bool,
    pub restarting: bool,
    pub dead: bool,
    #[serde(rename = "OOMKilled")]
    pub oom_killed: bool,
    pub exit_code: Option<i64>,
    /// A time of RFC 3339, in the year 1 if the container has never ended.
    pub finished_at: String,
    pub health: HealthState,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct HealthState {
    pub status: String,
    pub log: Vec<HealthCheck>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct HealthCheck {
    pub output: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct ContainerSettings {
    pub cmd: Option<Vec<String>>,
    pub entrypoint: Option<Vec<String>>,
    pub env: Vec<String>,
    pub labels: HashMap<String, String>,
    pub exposed_ports: HashMap<String, Value>,
    pub user: Option<String>,
    pub working_dir: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct HostSettings {
    pub network_mode: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct MountPoint {
    #[serde(rename = "Type")]
    pub kind: String,
    pub name: String,
    pub source: String,
    pub destination: String,
    #[serde(rename = "RW")]
    pub writable: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct NetworkSettings {
    pub ports: HashMap<String, Vec<PortBinding>>,
    pub networks: HashMap<String, Endpoint>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct PortBinding {
    pub host_ip: String,
    pub host_port: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Endpoint {
    #[serde(rename = "IPAddress")]
    pub address: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct ListedContainer {
    pub id: String,
    pub names: Vec<String>,
    /// The image, by the name that the container was created with.
    pub image: String,
    pub labels: HashMap<String, String>,
    pub state: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct ImageDetails {
    pub id: String,
    pub repo_digests: Vec<String>,
    pub os: String,
    pub architecture: String,
    pub variant: String,
    /// The creation time, in the format of RFC 3339.
    pub created: Option<String>,
    pub config: ImageConfig,
    #[serde(rename = "RootFS")]
    pub root: RootFs,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct RootFs {
    /// The digest of each layer when it is not compressed.
    pub layers: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct HistoryEntry {
    /// The creation time, in seconds since 1970.
    pub created: i64,
    pub created_by: String,
    pub comment: String,
    pub size: i64,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct ListedImage {
    pub id: String,
    pub repo_tags: Vec<String>,
    pub repo_digests: Vec<String>,
    pub labels: HashMap<String, String>,
}

/// The reply to `/info`.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Info {
    pub operating_system: String,
    pub mem_total: u64,
    #[serde(rename = "NCPU")]
    pub cpus: u32,
    /// Whether the engine can limit a container's CPU time.
    pub cpu_cfs_quota: bool,
    pub security_options: Vec<String>,
    pub driver_status: Vec<Vec<String>>,
    pub runtimes: HashMap<String, Value>,
    pub discovered_devices: Vec<DiscoveredDevice>,
    pub registry_config: Registries,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct DiscoveredDevice {
    #[serde(rename = "ID")]
    pub id: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Registries {
    #[serde(rename = "IndexConfigs")]
    pub named: HashMap<String, Registry>,
    #[serde(rename = "InsecureRegistryCIDRs")]
    pub insecure_networks: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Registry {
    pub secure: Option<bool>,
}

impl Engine {
    /// Sends a GET request, and parses the reply. `path` is the part of the URL after the API
    /// version.
    pub(super) async fn get<T: DeserializeOwned + Default>(
        &self,
        path: &str,
        query: &[(&str, &str)],
    ) -> Result<T, Error> {
        let mut url = url::Url::parse("http://docker")?;
        url.set_path(&format!("/v{}{path}", self.version));
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        let exchange = async {
            let (head, body) = self.transport.get(url.as_str()).await?.into_parts();
            Ok::<_, Error>((head.status, body.collect().await?.to_bytes()))
        };
        let (status, body) = tokio::time::timeout(super::engine::REQUEST_TIMEOUT, exchange)
            .await
            .map_err(|_| Error::RequestTimeoutError)??;
        let reply = serde_json::from_slice::<Value>(&body);
        if !status.is_success() {
            let engine_message =
                reply.ok().and_then(|reply| Some(reply["message"].as_str()?.to_owned()));
            let message = engine_message.unwrap_or_else(|| String::from_utf8_lossy(&body).into());
            return Err(Error::DockerResponseServerError { status_code: status.as_u16(), message });
        }
        let mut reply = reply?;
        remove_nulls(&mut reply);
        Ok(serde_json::from_value::<Option<T>>(reply)?.unwrap_or_default())
    }

    pub(super) async fn inspect(&self, container: &str) -> Result<ContainerDetails, Error> {
        self.get(&format!("/containers/{container}/json"), &[]).await
    }

    /// Lists containers, including stopped ones. `filters` maps a kind, such as `label`, to its
    /// values.
    pub(super) async fn list_containers(
        &self,
        filters: &Value,
    ) -> Result<Vec<ListedContainer>, Error> {
        self.get("/containers/json", &[("all", "true"), ("filters", &filters.to_string())]).await
    }

    pub(super) async fn list_images(&self, filters: &Value) -> Result<Vec<ListedImage>, Error> {
        let filters = filters.to_string();
        let mut retries = 0;
        loop {
            match self.get("/images/json", &[("filters", &filters)]).await {
                Err(error)
                    if retries < LISTING_RETRIES
                        && causes::is_image_removed(&error.to_string()) =>
                {
                    retries += 1;
                }
                listed => return listed,
            }
        }
    }
}

fn remove_nulls(value: &mut Value) {
    match value {
        Value::Object(entries) => {
            entries.retain(|_, value| !value.is_null());
            entries.values_mut().for_each(remove_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(remove_nulls),
        _ => {}
    }
}
