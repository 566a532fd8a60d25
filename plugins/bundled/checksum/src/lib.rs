//! The actions `checksum.sha256` and `checksum.verify`, which compute and check a file's SHA-256.

use std::io::{self, BufReader};

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Error, Result, fs};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

playbook_sdk::export!(include_str!("../plugin.json"), config: playbook_sdk::NoConfig, actions: [sha256, verify]);

#[derive(Deserialize, JsonSchema)]
struct HashRequest {
    /// The file to read.
    path: String,
}

#[derive(Deserialize, JsonSchema)]
struct VerifyRequest {
    /// The file to read.
    path: String,
    /// The digest that the file must have, as 64 hexadecimal digits.
    sha256: String,
}

#[derive(Serialize)]
struct Checksum {
    sha256: String,
}

fn sha256(HashRequest { path }: HashRequest) -> Result<Checksum> {
    let mut hasher = Sha256::new();
    io::copy(&mut BufReader::with_capacity(1 << 16, fs::open(&path)?), &mut hasher)
        .map_err(|error| Error::new(format!("cannot read {path}: {error}")))?;
    Ok(Checksum { sha256: format!("{:x}", hasher.finalize()) })
}

fn verify(VerifyRequest { path, sha256: written }: VerifyRequest) -> Result<Checksum> {
    let expected = written.trim().trim_start_matches("sha256:").to_ascii_lowercase();
    if expected.len() != 64 || !expected.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(Error::new(format!("`{written}` is not a SHA-256"))
            .hint("give 64 hexadecimal digits as `sha256`"));
    }
    let sum = sha256(HashRequest { path: path.clone() })?;
    if sum.sha256 != expected {
        return Err(Error::new(format!("{path} has the SHA-256 {}, not {expected}", sum.sha256)));
    }
    Ok(sum)
}
