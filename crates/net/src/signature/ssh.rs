//! Verifies the signatures of `ssh-keygen -Y sign`, whose format is OpenSSH's `PROTOCOL.sshsig`.

use playbook_format::public_key::{PublicKey, armored, magnitude, ssh_fields};
use ring::signature::{RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm};
use ring::{digest, signature};

/// The namespace keeps a signature that was made for another purpose from counting.
pub const NAMESPACE: &str = "playbook-plugin";

const MAGIC: &[u8] = b"SSHSIG";
const VERSION: &[u8] = &[0, 0, 0, 1];

/// The most signatures of one file that are read, since each means hashing the content.
const MAX_SIGNATURES: usize = 64;

/// Whether a signature in `text` is that of `key` on `content`.
pub fn is_by(text: &str, key: &PublicKey, content: &[u8]) -> bool {
    blocks(text).0.iter().any(|block| signer(block, content, Some(key)).is_some())
}

/// Whether `text` consists of signatures on `content`, each by the key that it names.
pub fn all_sign(text: &str, content: &[u8]) -> bool {
    let (blocks, rest) = blocks(text);
    !blocks.is_empty()
        && rest.trim().is_empty()
        && blocks.iter().all(|block| signer(block, content, None).is_some())
}

/// Decodes the signatures that `text` starts with. Also returns what follows them.
fn blocks(mut text: &str) -> (Vec<Vec<u8>>, &str) {
    let mut blocks = Vec::new();
    while blocks.len() < MAX_SIGNATURES
        && let Some((block, rest)) = armored(text, "SSH SIGNATURE")
    {
        blocks.push(block);
        text = rest;
    }
    (blocks, text)
}

/// The key that `block` names, if that key has signed `content` and is the `wanted` one.
fn signer(block: &[u8], content: &[u8], wanted: Option<&PublicKey>) -> Option<PublicKey> {
    let fields = ssh_fields(block.strip_prefix(MAGIC)?.strip_prefix(VERSION)?)?;
    let [key, namespace, reserved, hash_name, signature] = fields[..] else { return None };
    let key = PublicKey::from_ssh(key).ok()?;
    if namespace != NAMESPACE.as_bytes() || wanted.is_some_and(|wanted| *wanted != key) {
        return None;
    }
    let hash = match hash_name {
        b"sha256" => digest::digest(&digest::SHA256, content),
        b"sha512" => digest::digest(&digest::SHA512, content),
        _ => return None,
    };
    let mut message = MAGIC.to_vec();
    for field in [namespace, reserved, hash_name, hash.as_ref()] {
        message.extend(u32::try_from(field.len()).ok()?.to_be_bytes());
        message.extend(field);
    }
    verify(&key, &message, signature).map(|()| key)
}

fn verify(key: &PublicKey, message: &[u8], encoded: &[u8]) -> Option<()> {
    let [algorithm, bytes] = ssh_fields(encoded)?[..] else { return None };
    let with = |algorithm: &'static dyn VerificationAlgorithm, key: &[u8], bytes: &[u8]| {
        UnparsedPublicKey::new(algorithm, key).verify(message, bytes).ok()
    };
    match (key, algorithm) {
        (PublicKey::Ed25519(key), b"ssh-ed25519") => with(&signature::ED25519, key, bytes),
        (PublicKey::P256(key), b"ecdsa-sha2-nistp256") => {
            with(&signature::ECDSA_P256_SHA256_FIXED, key, &fixed_width(bytes, 32)?)
        }
        (PublicKey::P384(key), b"ecdsa-sha2-nistp384") => {
            with(&signature::ECDSA_P384_SHA384_FIXED, key, &fixed_width(bytes, 48)?)
        }
        (PublicKey::Rsa { modulus, exponent }, _) => {
            let parameters = match algorithm {
                b"rsa-sha2-256" => &signature::RSA_PKCS1_2048_8192_SHA256,
                b"rsa-sha2-512" => &signature::RSA_PKCS1_2048_8192_SHA512,
                _ => return None,
            };
            let key = RsaPublicKeyComponents { n: modulus, e: exponent };
            key.verify(parameters, message, bytes).ok()
        }
        _ => None,
    }
}

/// Pads each of the two numbers of an ECDSA signature to `width` bytes.
fn fixed_width(numbers: &[u8], width: usize) -> Option<Vec<u8>> {
    let mut padded = Vec::new();
    for number in ssh_fields(numbers)?.into_iter().map(magnitude) {
        padded.extend(std::iter::repeat_n(0, width.checked_sub(number.len())?));
        padded.extend(number);
    }
    Some(padded)
}
