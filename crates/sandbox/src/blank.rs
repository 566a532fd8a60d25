//! Components that are built and compiled once, and then filled with data many times.
//!
//! The initial memory of a blank holds a slot: `MARK`, and then a run of `FILLER`. Compiled code
//! holds that memory byte for byte, and no instruction depends on it. So the same bytes written
//! into the slot of both give a finished component, and the code that compiling it would give.

use memchr::memmem;
use playbook_protocol::{Digest, Failure};
use playbook_system::run_context::RunContext;

use crate::cache::{Cache, Entry};
use crate::prepare::prepare_with;
use crate::{Description, Wasm};

/// The Python SDK's `slot.py` has the same two values.
const MARK: &[u8] = b"playbook-slot\x01";
const FILLER: u8 = 0xa5;

/// A component with an empty slot.
pub struct Blank {
    wasm: Wasm,
    /// The size of the slot in bytes, without its mark.
    capacity: usize,
    /// Where the slot starts in the component.
    start: usize,
}

impl Blank {
    /// Returns `wasm` as a blank, if it has exactly one empty slot of `capacity` bytes.
    pub fn new(wasm: Wasm, capacity: usize) -> Option<Self> {
        let start = find_slot(&wasm.bytes, capacity)?;
        Some(Self { wasm, capacity, start })
    }

    /// Returns the blank that was kept under `key`. `name` stands for it in messages.
    pub fn kept(key: Digest, name: &str, capacity: usize, run: &RunContext) -> Option<Self> {
        let bytes = Vec::from(Cache::downloads(run).ok()?.get(&entry_name(key))?.bytes);
        let digest = Digest::of(&bytes);
        let wasm = Wasm {
            name: name.into(),
            source: name.into(),
            digest,
            bytes: bytes.into(),
            signers: Vec::new(),
        };
        Self::new(wasm, capacity)
    }

    /// Keeps the blank in the user's cache, under the digest of all that it was built from.
    pub fn keep(&self, key: Digest, run: &RunContext) {
        let entry = Entry { description: String::new(), bytes: self.wasm.bytes.to_vec().into() };
        let written = Cache::downloads(run).and_then(|cache| cache.put(&entry_name(key), &entry));
        Cache::warn_once(written, run);
    }

    /// Returns what the blank itself answers to `describe`.
    pub async fn describe(&self, run: &RunContext) -> Result<Description, Failure> {
        crate::describe(self.wasm.clone(), run).await
    }

    /// Returns the component that has `content` in its slot. Its compiled code is then in the
    /// cache, and it has been checked like any plugin.
    pub async fn fill(
        &self,
        content: &[u8],
        run: &RunContext,
    ) -> Result<(Wasm, Description), Failure> {
        if content.len() > self.capacity {
            return Err(Failure::system("the plugin's code does not fit in its component"));
        }
        let filled = |bytes: &[u8], start: usize| {
            let mut bytes = bytes.to_vec();
            bytes[start..start + content.len()].copy_from_slice(content);
            bytes
        };
        let (code, _) = prepare_with(self.wasm.clone(), None, run).await?;
        let code = find_slot(&code.bytes, self.capacity).map(|start| filled(&code.bytes, start));
        let bytes = filled(&self.wasm.bytes, self.start);
        let wasm = Wasm {
            name: self.wasm.name.clone(),
            source: self.wasm.source.clone(),
            digest: Digest::of(&bytes),
            bytes: bytes.into(),
            signers: Vec::new(),
        };
        let (_, description) = prepare_with(wasm.clone(), code.map(Into::into), run).await?;
        Ok((wasm, description))
    }
}

fn entry_name(key: Digest) -> String {
    format!("blank-{key}")
}

fn find_slot(bytes: &[u8], capacity: usize) -> Option<usize> {
    let empty = vec![FILLER; capacity];
    let mut starts = memmem::find_iter(bytes, MARK)
        .map(|mark| mark + MARK.len())
        .filter(|start| bytes[*start..].starts_with(&empty));
    starts.next().filter(|_| starts.next().is_none())
}
