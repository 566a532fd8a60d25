//! Classifies an engine's errors. The API gives many causes one status code, so this file matches
//! the text of Docker's, Podman's and BuildKit's errors. No other file matches that text.

fn mentions(text: &str, phrases: &[&str]) -> bool {
    phrases.iter().any(|phrase| text.contains(phrase))
}

/// Why an engine did not create a container.
pub enum CreateCause {
    MissingBindSource,
    NameTaken,
    Other,
}

impl CreateCause {
    pub fn of(error: &str) -> Self {
        if error.contains("bind source path does not exist") {
            Self::MissingBindSource
        } else if error.contains("already in use") {
            Self::NameTaken
        } else {
            Self::Other
        }
    }
}

/// Why an engine did not start a container.
pub enum StartCause {
    PortTaken,
    NoGpuSupport,
    Other,
}

impl StartCause {
    pub fn of(error: &str) -> Self {
        const NO_GPU_SUPPORT: [&str; 4] =
            ["could not select device driver", "nvidia-container", "CDI device", "GPU vendor"];
        if mentions(error, &["already allocated", "already in use"]) {
            Self::PortTaken
        } else if mentions(error, &NO_GPU_SUPPORT) {
            Self::NoGpuSupport
        } else {
            Self::Other
        }
    }
}

/// Why an engine did not pull an image.
pub enum PullCause {
    RateLimited,
    Unauthorized,
    NotFound,
    Other,
}

impl PullCause {
    pub fn of(error: &str) -> Self {
        let error = error.to_lowercase();
        if mentions(&error, &["toomanyrequests", "too many requests", "rate limit"]) {
            Self::RateLimited
        } else if mentions(&error, &["unauthorized", "denied", "auth credentials"]) {
            Self::Unauthorized
        } else if mentions(&error, &["not found", "unknown"]) {
            Self::NotFound
        } else {
            Self::Other
        }
    }
}

/// Why an engine did not push an image.
pub enum PushCause {
    Unauthorized,
    /// Another attempt would fail in the same way.
    Permanent,
    /// Another attempt may succeed.
    Transient,
}

impl PushCause {
    pub fn of(error: &str) -> Self {
        const UNAUTHORIZED: [&str; 5] =
            ["unauthorized", "forbidden", "denied", "auth credentials", "authentication required"];
        const PERMANENT: [&str; 5] =
            ["invalid", "x509", "http response to https", "no such host", "immutable"];
        let error = error.to_lowercase();
        if mentions(&error, &UNAUTHORIZED) {
            Self::Unauthorized
        } else if mentions(&error, &PERMANENT) {
            Self::Permanent
        } else {
            Self::Transient
        }
    }
}

/// Whether the engine rejected a new container for one of its mounts.
pub fn is_invalid_mount(error: &str) -> bool {
    error.contains("invalid mount config")
}

/// Whether a command could not run, or a container could not be killed, because the container has
/// stopped.
pub fn is_not_running(error: &str) -> bool {
    error.contains("not running")
}

/// Whether a container could not be removed because another client is removing it.
pub fn is_being_removed(error: &str) -> bool {
    error.contains("already in progress")
}

/// Whether a listing failed because an image was removed meanwhile, as happens in the containerd
/// store.
pub fn is_image_removed(error: &str) -> bool {
    error.contains("not found")
}

/// Whether the classic builder failed because an image that it was comparing with an instruction was
/// removed meanwhile. It compares all images of the same parent, also those of other builds.
pub fn is_cached_image_removed(error: &str) -> bool {
    error.contains("unable to find image \"sha256:")
}

/// Whether BuildKit stopped a part of a build only because another part failed.
pub fn is_cancelled_build(error: &str) -> bool {
    error.ends_with("context canceled")
}

/// The error of a build, without the prefixes that gRPC and BuildKit add.
pub fn bare_build_error(error: &str) -> &str {
    let inner = error.rsplit_once("rpc error: code = Unknown desc = ");
    inner.map_or(error, |(_, inner)| inner).trim_start_matches("failed to build LLB: ")
}
