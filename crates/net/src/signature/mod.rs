//! Signatures of files, as cosign and `ssh-keygen -Y` make them.

pub mod cosign;
pub mod ssh;

use playbook_format::public_key::PublicKey;
use serde::{Deserialize, Serialize};

/// The most bytes that a file of signatures may have.
pub const MAX_BYTES: u64 = 1 << 20;

/// A signature with all that is needed to verify it again without a network. Nothing in it is
/// trusted before `is_by` holds.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Signature {
    /// The text of a file from `ssh-keygen -Y sign`, which may hold several signatures.
    Ssh(String),
    /// The bundle that `cosign sign-blob` writes.
    Blob(String),
    /// What version 3 of `cosign sign` attaches to `manifest`.
    Bundle { manifest: String, bundle: String },
    /// What version 2 of `cosign sign` attaches to `manifest`.
    Simple { manifest: String, payload: String, signature: String },
}

impl Signature {
    /// Whether `key` has signed `content`. `is_manifest_of_content` decides that for a signature
    /// of a manifest.
    pub fn is_by(
        &self,
        key: &PublicKey,
        content: &[u8],
        is_manifest_of_content: impl Fn(&[u8]) -> bool,
    ) -> bool {
        match self {
            Self::Ssh(text) => ssh::is_by(text, key, content),
            Self::Blob(bundle) => cosign::signs_blob(bundle, key, content),
            Self::Bundle { manifest, bundle } => {
                is_manifest_of_content(manifest.as_bytes())
                    && cosign::bundle_signs(bundle, key, manifest)
            }
            Self::Simple { manifest, payload, signature } => {
                is_manifest_of_content(manifest.as_bytes())
                    && cosign::payload_signs(payload, signature, key, manifest)
            }
        }
    }
}
