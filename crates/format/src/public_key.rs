//! Public keys, as cosign and `ssh-keygen` write them.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use playbook_protocol::Digest;

const PEM_LABEL: &str = "PUBLIC KEY";

/// The DER bytes that precede the point of every uncompressed P-256 key.
const P256_PREFIX: &[u8] =
    b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";

#[derive(Clone, Debug, PartialEq)]
pub enum PublicKey {
    P256(Vec<u8>),
    P384(Vec<u8>),
    Ed25519(Vec<u8>),
    Rsa { modulus: Vec<u8>, exponent: Vec<u8> },
}

/// Why a text holds no key that can be used.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum KeyError {
    #[error("it is a private key")]
    Private,
    #[error("it is damaged, or no public key")]
    Damaged,
    #[error("a key in PEM must be ECDSA with P-256")]
    PemType,
    #[error("an SSH key must be Ed25519, ECDSA with P-256 or P-384, or RSA of 2048 to 8192 bits")]
    SshType,
}

impl PublicKey {
    /// Whether `text` is meant as a key, and not as the path of one.
    pub fn is_spelled_out(text: &str) -> bool {
        text.contains("-----BEGIN") || text.contains(" AAAA")
    }

    /// Parses the keys in `text`: blocks of PEM, and lines as in an SSH key's `.pub` file.
    pub fn parse_all(text: &str) -> Result<Vec<Self>, KeyError> {
        if text.contains("PRIVATE KEY-----") {
            return Err(KeyError::Private);
        }
        let mut keys = Vec::new();
        let mut rest = text.trim_start();
        while !rest.is_empty() {
            let (line, mut after) = rest.split_once('\n').unwrap_or((rest, ""));
            if line.starts_with("-----") {
                let (der, tail) = armored(rest, PEM_LABEL).ok_or(KeyError::Damaged)?;
                let point = der.strip_prefix(P256_PREFIX).filter(|point| point.len() == 65);
                keys.push(Self::P256(point.ok_or(KeyError::PemType)?.into()));
                after = tail;
            } else if !line.starts_with('#') {
                let blob =
                    line.split_whitespace().nth(1).and_then(|word| STANDARD.decode(word).ok());
                keys.push(Self::from_ssh(&blob.ok_or(KeyError::Damaged)?)?);
            }
            rest = after.trim_start();
        }
        if keys.is_empty() { Err(KeyError::Damaged) } else { Ok(keys) }
    }

    /// Parses a key in the encoding of the SSH protocol.
    pub fn from_ssh(blob: &[u8]) -> Result<Self, KeyError> {
        let fields = ssh_fields(blob).ok_or(KeyError::Damaged)?;
        match fields[..] {
            [b"ssh-ed25519", key] if key.len() == 32 => Ok(Self::Ed25519(key.into())),
            [b"ecdsa-sha2-nistp256", _, point] if point.len() == 65 => Ok(Self::P256(point.into())),
            [b"ecdsa-sha2-nistp384", _, point] if point.len() == 97 => Ok(Self::P384(point.into())),
            [b"ssh-rsa", exponent, modulus] if (256..=1024).contains(&magnitude(modulus).len()) => {
                let modulus = magnitude(modulus).into();
                Ok(Self::Rsa { modulus, exponent: magnitude(exponent).into() })
            }
            _ => Err(KeyError::SshType),
        }
    }

    /// A text that identifies the key, however the key was written.
    pub fn fingerprint(&self) -> String {
        match self {
            Self::P256(key) | Self::P384(key) | Self::Ed25519(key) => Digest::of(key),
            Self::Rsa { modulus, exponent } => Digest::of(&[&modulus[..], exponent].concat()),
        }
        .to_string()
    }
}

/// Decodes the block `-----BEGIN LABEL-----` that `text` starts with. Also returns what follows it.
pub fn armored<'a>(text: &'a str, label: &str) -> Option<(Vec<u8>, &'a str)> {
    let inside = text.trim_start().strip_prefix(&format!("-----BEGIN {label}-----"))?;
    let (body, rest) = inside.split_once(&format!("-----END {label}-----"))?;
    Some((STANDARD.decode(body.split_whitespace().collect::<String>()).ok()?, rest))
}

/// Splits `bytes` into the strings of the SSH protocol, each of which follows its 32-bit length.
pub fn ssh_fields(mut bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let mut fields = Vec::new();
    while !bytes.is_empty() {
        let (length, rest) = bytes.split_first_chunk()?;
        let (field, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        fields.push(field);
        bytes = rest;
    }
    Some(fields)
}

/// A big-endian number without its leading zeros.
pub fn magnitude(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|byte| **byte == 0).count()..]
}
