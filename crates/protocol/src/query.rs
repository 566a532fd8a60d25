//! The jobs that playbook sends for its own purposes.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{Delivery, EnvironmentRequest, Mirror, ProbeSubject};

/// A job of playbook's own, which runs no step.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Query {
    /// Does nothing, so that only the job's environment takes effect.
    Noop,
    /// Reports the ids of the images of the job's container and of its commit.
    IdentifyImages,
    /// Changes nothing, and reports the images that a success of `work` would report now.
    IdentifyDelivery { work: Delivery },
    /// Removes what dead runs of this folder have left on the default engine.
    RemoveLeftovers,
    /// Returns a map from the text of each subject to its current value.
    Probe { subjects: Vec<ProbeSubject> },
    /// Returns the cores and memory of the machine at the end of the route, as
    /// `Resources::to_value` encodes them. For a container whose engine runs on the machine that
    /// starts the container, the answer is null.
    Capacity,
    /// Returns `paths` with their symlinks resolved.
    ResolvePaths { paths: Vec<PathBuf> },
    /// Ends once something accepts a connection at the address.
    AwaitPort { host: String, port: u16 },
    /// Returns whether something accepts a connection at this port of `localhost` now.
    CheckPort { port: u16 },
    /// Removes these files and empty folders, in order.
    RemoveEntries { paths: Vec<PathBuf> },
    /// Sends one HTTP request. Returns null if the answer is good, and otherwise a description.
    CheckHttp { host: String, port: u16, path: String },
    /// Records what the root folder holds, for `SendChanges`.
    ListRoot {
        /// Whether a folder that cannot be entered is taken to stay as it is.
        skips_closed: bool,
    },
    /// Writes to stdout a layer of all that has changed under the root folder since `ListRoot`.
    SendChanges,
    /// Works on a remote machine's copy of the workspace.
    Mirror(Mirror),
    /// Finds, makes or pins an environment, as the request's `goal` says.
    Environment(Box<EnvironmentRequest>),
    /// Works on a pod's copy of the workspace. The Kubernetes back end encodes and answers it.
    PodFiles(bytes::Bytes),
}
