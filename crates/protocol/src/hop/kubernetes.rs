//! The settings of a hop into a Kubernetes Job.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::TaskNeeds;

/// A Job whose one pod runs one job of playbook's. The route's next hop is the pod's container.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Kubernetes {
    /// The step's name, which the Job's name contains.
    pub name: String,
    /// `None` selects the kubeconfig's current context, or else the account of the driver's pod.
    /// Like `namespace`, it is empty while it is an expression with no value.
    pub context: Option<String>,
    /// `None` selects the context's namespace.
    pub namespace: Option<String>,
    pub service_account: Option<String>,
    pub node_selector: Vec<(String, String)>,
    /// The pod's tolerations, as a JSON list.
    pub tolerations: Option<String>,
    pub claims: Vec<Claim>,
    pub image_pull_secrets: Vec<String>,
    /// More fields of the pod's spec, and its `metadata`, as a JSON object without nulls. Each of
    /// its `containers` has a name.
    pub pod: Option<String>,
    /// An image with a shell, which installs the agent for an image that has none.
    pub helper_image: Option<String>,
    /// The name of the resource that counts GPUs, if not NVIDIA's.
    pub gpu_resource: Option<String>,
    /// How long the pod goes on without its driver, if not the default.
    pub reconnect_timeout: Option<Duration>,
    /// Globs of the files to upload even if git ignores them.
    pub sources: Vec<String>,
    /// Globs of the files to download after the step.
    pub generates: Vec<String>,
    /// The files that the step's environment is made from, which go even if git ignores them.
    pub environment_files: Vec<PathBuf>,
    /// The files that hold secrets, which are never uploaded.
    pub withheld: Vec<PathBuf>,
    /// The location of the run's shared cache, from which pods can download their files.
    pub cache: Option<String>,
}

/// A persistent volume claim, and where the step sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub name: String,
    pub target: String,
    pub writable: bool,
}

impl Kubernetes {
    /// The name of the step's own container in the pod.
    pub const STEP_CONTAINER: &str = "step";
    /// The start of the names of playbook's own volumes, labels and containers in the pod.
    pub const OWN_PREFIX: &str = "playbook";

    pub(super) fn complete(&mut self, needs: &TaskNeeds) {
        self.name = needs.name.into();
        self.sources = needs.sources.into();
        self.generates = needs.generates.into();
        self.withheld = needs.secret_files.into();
    }
}
