//! What a driver needs to start on the other machine. A queued driver has no process to keep that in
//! memory, so it waits in an encrypted file. Only the driver's environment has the key, and the
//! driver removes the file as it starts.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use playbook_driver::relocation::Baggage;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

pub const KEY_VARIABLE: &str = "PLAYBOOK_PARCEL_KEY";

#[derive(Serialize, Deserialize)]
pub struct Parcel {
    /// The user's command line, which the driver parses again.
    pub words: Vec<OsString>,
    /// The folder where the user has typed it.
    pub typed_in: PathBuf,
    /// What each absolute path among the words resolves to.
    pub resolved: Vec<(PathBuf, PathBuf)>,
    pub baggage: Baggage,
}

/// Writes `contents` to `path` under a new key, and returns the key.
pub fn seal(mut contents: Vec<u8>, path: &Path) -> io::Result<String> {
    let mut key = [0; 32];
    SystemRandom::new().fill(&mut key).map_err(unusable)?;
    cipher(&key)?
        .seal_in_place_append_tag(nonce(), Aad::empty(), &mut contents)
        .map_err(unusable)?;
    fs_err::write(path, contents)?;
    Ok(BASE64_STANDARD.encode(key))
}

pub fn open(path: &Path, key: &str) -> io::Result<Parcel> {
    let mut sealed = fs_err::read(path)?;
    let key = BASE64_STANDARD.decode(key).map_err(unusable)?;
    let contents =
        cipher(&key)?.open_in_place(nonce(), Aad::empty(), &mut sealed).map_err(unusable)?;
    Ok(serde_json::from_slice(contents)?)
}

fn cipher(key: &[u8]) -> io::Result<LessSafeKey> {
    UnboundKey::new(&CHACHA20_POLY1305, key).map(LessSafeKey::new).map_err(unusable)
}

/// Each key encrypts one message, so the nonce may be fixed.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

fn unusable(_: impl Sized) -> io::Error {
    io::Error::other(format!("the driver's key in {KEY_VARIABLE} is missing or wrong"))
}
