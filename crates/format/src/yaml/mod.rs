//! Reads YAML into a tree that keeps positions and each scalar's spelling, and writes such a tree
//! back as text.

mod builder;
mod children;
mod edit;
mod encoding;
mod node;
mod scalar;
mod surrogates;
mod syntax;
mod write;

use std::io;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

pub use builder::{parse, parse_typed};
pub use children::{Children, Summary};
pub use encoding::{decode, normalize, read_text};
pub use node::{Entry, Key, Kind, Node};
use playbook_protocol::Failure;
pub use scalar::{Scalar, Type, flag};
pub use write::{Writer, flow_text};

use crate::diagnostic::{Diagnostic, Diagnostics, Source};

const MAX_FILE_BYTES: u64 = 64 << 20;

/// Reads a YAML file, or stdin for `-`. The tree may come with errors, such as a duplicate key.
pub fn read(path: &Path, problems: &mut Diagnostics) -> Option<Node> {
    let source = problems.ok(read_source(path))?;
    parse(&source, problems)
}

/// Reads a file that a person has typed, as `parse_typed` parses it.
pub fn read_typed(path: &Path, problems: &mut Diagnostics) -> Option<Node> {
    let source = problems.ok(read_source(path))?;
    parse_typed(&source, problems)
}

/// Reads as much as possible of another tool's file, and reports no errors.
pub fn read_leniently(path: &Path) -> Option<Node> {
    read(path, &mut Diagnostics::default())
}

/// The text of a file, or of stdin for `-`.
pub fn read_source(path: &Path) -> Result<Arc<Source>, Diagnostic> {
    let from_stdin = path == Path::new("-");
    let name = if from_stdin { "<stdin>".as_ref() } else { path };
    let bytes = if from_stdin {
        read_capped(io::stdin().lock())
    } else {
        std::fs::File::open(path).and_then(read_capped)
    };
    let bytes = bytes.map_err(|error| unreadable(name, &error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let name = name.display();
        let mebibytes = MAX_FILE_BYTES >> 20;
        let message = format!("{name} is over the limit of {mebibytes} MiB for a file");
        return Err(Failure::invalid(message).hint(KEEP_DATA_OUT).into());
    }
    encoding::decode(name, bytes)
}

const KEEP_DATA_OUT: &str = "keep large data in a file of its own, and give the step its path";

fn read_capped(from: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    from.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn unreadable(path: &Path, error: &io::Error) -> Failure {
    let failure = Failure::system(format!("cannot read {}: {error}", path.display()));
    match error.kind() {
        io::ErrorKind::NotFound => failure.hint("check the path, and the folder you are in"),
        io::ErrorKind::IsADirectory => failure.hint("name a YAML file inside that folder"),
        _ => failure,
    }
}
