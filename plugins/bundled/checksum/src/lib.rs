//! `checksum.sha256` and `checksum.verify`.

use std::io::{self, BufReader};

use playbook_sdk::{Error, Result, fs};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

playbook_sdk::export!(include_str!("../plugin.json"), actions: [sha256, verify]);

#[derive(Deserialize)]
struct Subject {
    path: String,
}

#[derive(Deserialize)]
struct Claim {
    path: String,
    sha256: String,
}

#[derive(Serialize)]
struct Sum {
    sha256: String,
}

fn sha256(Subject { path }: Subject) -> Result<Sum> {
    let mut hasher = Sha256::new();
    io::copy(&mut BufReader::with_capacity(1 << 16, fs::open(&path)?), &mut hasher)
        .map_err(|error| Error::new(format!("cannot read {path}: {error}")))?;
    Ok(Sum { sha256: format!("{:x}", hasher.finalize()) })
}

fn verify(Claim { path, sha256: written }: Claim) -> Result<Sum> {
    let expected = written.trim().trim_start_matches("sha256:").to_ascii_lowercase();
    if expected.len() != 64 || !expected.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(Error::new(format!("`{written}` is not a SHA-256"))
            .hint("give 64 hexadecimal digits as `sha256`"));
    }
    let sum = sha256(Subject { path: path.clone() })?;
    if sum.sha256 != expected {
        return Err(Error::new(format!("{path} has the SHA-256 {}, not {expected}", sum.sha256)));
    }
    Ok(sum)
}
