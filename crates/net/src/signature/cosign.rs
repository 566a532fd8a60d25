//! Finds and verifies the signatures that cosign makes with a key. No transparency log is asked.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use playbook_format::public_key::PublicKey;
use playbook_protocol::{Digest, Failure};
use ring::signature::{ECDSA_P256_SHA256_ASN1, UnparsedPublicKey};
use serde_json::Value;

use super::{MAX_BYTES, Signature};
use crate::registry::Repository;

const BUNDLE_TYPE: &str = "application/vnd.dev.sigstore.bundle";
const STATEMENT_TYPE: &str = "application/vnd.in-toto+json";
const SIGNATURE_ANNOTATION: &str = "dev.cosignproject.cosign/signature";

/// The same keys also sign attestations, such as the result of a scan, which approve nothing.
const APPROVAL: &str = "https://sigstore.dev/cosign/sign/v1";
const SIMPLE_APPROVAL: &str = "cosign container image signature";

/// The most referrers of a manifest, and the most layers of each, that are read.
const MAX_ITEMS: usize = 64;

/// Downloads the signatures of `manifest`, in both forms.
pub async fn find(repository: &mut Repository, manifest: &str) -> Result<Vec<Signature>, Failure> {
    let subject = Digest::of(manifest.as_bytes());
    let mut found = Vec::new();
    // An index may give a bundle any `artifactType`, so each of its manifests is opened.
    for referrer in items(repository.referrers(subject).await?, "manifests") {
        let Some(digest) = digest_of(&referrer) else { continue };
        let layers = items(repository.find_manifest(&format!("sha256:{digest}")).await?, "layers");
        for layer in layers {
            if layer["mediaType"].as_str().is_some_and(|kind| kind.starts_with(BUNDLE_TYPE))
                && let Some(bundle) = text_of(repository, &layer).await?
            {
                found.push(Signature::Bundle { manifest: manifest.into(), bundle });
            }
        }
    }
    for layer in items(repository.find_manifest(&format!("sha256-{subject}.sig")).await?, "layers")
    {
        if let Some(signature) = layer["annotations"][SIGNATURE_ANNOTATION].as_str()
            && let Some(payload) = text_of(repository, &layer).await?
        {
            let manifest = manifest.into();
            found.push(Signature::Simple { manifest, payload, signature: signature.into() });
        }
    }
    Ok(found)
}

fn items(document: Option<Vec<u8>>, key: &str) -> Vec<Value> {
    let document = parse(&document.unwrap_or_default());
    document[key].as_array().into_iter().flatten().take(MAX_ITEMS).cloned().collect()
}

fn digest_of(descriptor: &Value) -> Option<Digest> {
    Digest::parse(descriptor["digest"].as_str()?.strip_prefix("sha256:")?)
}

/// Downloads a layer, unless it is too large for a signature, as an attestation may be.
async fn text_of(repository: &mut Repository, layer: &Value) -> Result<Option<String>, Failure> {
    let is_small = layer["size"].as_u64().is_some_and(|size| size <= MAX_BYTES);
    let Some(digest) = digest_of(layer).filter(|_| is_small) else { return Ok(None) };
    Ok(String::from_utf8(repository.blob(digest, MAX_BYTES, "Downloading").await?).ok())
}

pub(super) fn signs_blob(bundle: &str, key: &PublicKey, content: &[u8]) -> bool {
    let bundle = parse(bundle.as_bytes());
    verifies(key, content, bundle["messageSignature"]["signature"].as_str())
}

pub(super) fn bundle_signs(bundle: &str, key: &PublicKey, manifest: &str) -> bool {
    let envelope = &parse(bundle.as_bytes())["dsseEnvelope"];
    let Some(payload) = envelope["payload"].as_str().and_then(|text| STANDARD.decode(text).ok())
    else {
        return false;
    };
    let statement = parse(&payload);
    let digest = Digest::of(manifest.as_bytes()).to_string();
    let mut subjects = statement["subject"].as_array().into_iter().flatten();
    let mut signatures = envelope["signatures"].as_array().into_iter().flatten().take(MAX_ITEMS);
    let header = format!("DSSEv1 {} {STATEMENT_TYPE} {} ", STATEMENT_TYPE.len(), payload.len());
    let message = [header.as_bytes(), &payload].concat();
    statement["predicateType"] == APPROVAL
        && subjects.any(|subject| subject["digest"]["sha256"] == digest)
        && signatures.any(|signature| verifies(key, &message, signature["sig"].as_str()))
}

pub(super) fn payload_signs(
    payload: &str,
    signature: &str,
    key: &PublicKey,
    manifest: &str,
) -> bool {
    let claim = &parse(payload.as_bytes())["critical"];
    let digest = format!("sha256:{}", Digest::of(manifest.as_bytes()));
    claim["type"] == SIMPLE_APPROVAL
        && claim["image"]["docker-manifest-digest"] == digest
        && verifies(key, payload.as_bytes(), Some(signature))
}

fn parse(json: &[u8]) -> Value {
    serde_json::from_slice(json).unwrap_or_default()
}

/// `signature` is in base64.
fn verifies(key: &PublicKey, message: &[u8], signature: Option<&str>) -> bool {
    let PublicKey::P256(point) = key else { return false };
    signature.and_then(|text| STANDARD.decode(text).ok()).is_some_and(|signature| {
        UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, point).verify(message, &signature).is_ok()
    })
}
