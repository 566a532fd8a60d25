//! The media types and descriptors of manifests, and the bytes that a manifest is pushed as.

use std::io;

use oci_spec::image::{Descriptor, MediaType, Sha256Digest, ToDockerV2S2};
use playbook_protocol::Digest;
use serde::Serialize;

/// The `Accept` header for a manifest. It names indexes and Docker's types too, since a registry
/// answers 404 for a type that was not asked for, which would mislead.
pub(super) fn accepted_types() -> String {
    let oci = [MediaType::ImageManifest, MediaType::ImageIndex];
    let docker = oci.iter().flat_map(ToDockerV2S2::to_docker_v2s2);
    oci.iter().map(MediaType::as_ref).chain(docker).collect::<Vec<_>>().join(", ")
}

/// Describes `content` by its size and its SHA-256 digest.
pub fn descriptor(media_type: MediaType, content: &[u8]) -> io::Result<Descriptor> {
    let digest: Sha256Digest = Digest::of(content).to_string().parse().map_err(io::Error::other)?;
    Ok(Descriptor::new(media_type, content.len() as u64, digest))
}

/// Serializes with sorted keys, so that equal documents have equal digests. `oci_spec` keeps
/// annotations in a `HashMap`, whose order differs from run to run.
pub fn to_json(document: &impl Serialize) -> io::Result<String> {
    Ok(serde_json::to_value(document)?.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_descriptor_is_written_with_sorted_keys() {
        let json = to_json(&descriptor("application/wasm".into(), b"").unwrap()).unwrap();
        let digest = Digest::of(b"");
        let expected =
            format!(r#"{{"digest":"sha256:{digest}","mediaType":"application/wasm","size":0}}"#);
        assert_eq!(json, expected);
    }
}
