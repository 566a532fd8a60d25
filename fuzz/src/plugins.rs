//! The targets for what plugins declare and answer, and for their signatures. An input's first line
//! is the schema, the key or the search, and the rest is what that is applied to.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use playbook_format::context::{Context, json};
use playbook_format::json_schema::{EditorSchema, PatternBytes, Schema};
use playbook_format::mask::Mask;
use playbook_format::public_key::PublicKey;
use playbook_format::spec::Search;
use playbook_format::yaml::Entry;
use playbook_net::signature::{Signature, ssh};
use playbook_protocol::Value;

use crate::playbooks::tree;

fn split(bytes: &[u8]) -> Option<(&str, &[u8])> {
    let (first, rest) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n')?);
    Some((str::from_utf8(first).ok()?, &rest[1..]))
}

pub fn schema(bytes: &[u8]) {
    let Some((schema, value)) = split(bytes) else { return };
    let Ok(schema) = Schema::parse(schema, &mut PatternBytes::default()) else { return };
    schema.help();
    EditorSchema::default().add_config("p", &schema);
    let Some(value) = tree(value).filter(playbook_format::yaml::Node::is_map) else { return };
    schema.check_config("p", &value, &Mask::default());
    let mut context = Context::default();
    context.push_own(value.entries());
    schema.check_parameters("p.a", &context, &value.span, |_| true, &Mask::default());
}

/// Nothing may count as a signature of a content that no seed has signed.
pub fn signature(bytes: &[u8]) {
    const CONTENT: &[u8] = b"never signed";
    let _ = PublicKey::parse_all(&String::from_utf8_lossy(bytes));
    let _ = PublicKey::from_ssh(bytes);
    let Some((key, rest)) = split(bytes) else { return };
    let Ok(keys) = PublicKey::parse_all(key) else { return };
    let text = String::from_utf8_lossy(rest).into_owned();
    let encoded = STANDARD.encode(rest);
    let armored = format!("-----BEGIN SSH SIGNATURE-----\n{encoded}\n-----END SSH SIGNATURE-----");
    assert!(!ssh::all_sign(&armored, CONTENT));
    let manifest = || "{}".to_owned();
    for signature in [
        Signature::Ssh(armored),
        Signature::Ssh(text.clone()),
        Signature::Blob(text.clone()),
        Signature::Bundle { manifest: manifest(), bundle: text.clone() },
        Signature::Simple { manifest: manifest(), payload: text, signature: encoded },
    ] {
        assert!(!signature.is_by(&keys[0], CONTENT, |_| true));
    }
}

/// The values of a trial are stored as JSON, and a resumed search must take them as they were.
pub fn sampler(bytes: &[u8]) {
    let Some((matrix, answer)) = split(bytes) else { return };
    let Some(Ok(Some(search))) = tree(matrix.as_bytes()).as_ref().map(Search::read) else { return };
    let _ = json::to_string(&search.describe(0));
    let take = |answer: &str| {
        let values = search.values_of(&json::parse(answer).ok()?).ok()?;
        json::to_string(&Value::Map(values.iter().map(Entry::to_values).collect())).ok()
    };
    if let Some(stored) = take(&String::from_utf8_lossy(answer)) {
        assert_eq!(take(&stored), Some(stored));
    }
}
