//! The probe, a test plugin that exports every interface, and helpers for the operator's policy.

use super::{Project, prepared};

/// Returns the component of a test plugin that `scripts/test` has built.
pub fn built(name: &str) -> Result<Vec<u8>, String> {
    let path = prepared(&format!("plugins/target/wasm32-wasip2/release/{name}.wasm"))?;
    Ok(std::fs::read(path).unwrap())
}

/// Returns the test plugin for admission and schemas, with `keys` added to its description.
pub fn rules_with(keys: &serde_json::Value) -> Result<Vec<u8>, String> {
    const ROOM: usize = 2048;
    let mut wasm = built("test_rules")?;
    let start = wasm.windows(ROOM).position(|bytes| bytes.iter().all(|byte| *byte == b'~'));
    let text = format!("{:ROOM$}", keys.to_string());
    wasm[start.unwrap()..][..ROOM].copy_from_slice(text.as_bytes());
    Ok(wasm)
}

impl Project {
    /// Creates a project that has the probe as `probe.wasm`.
    pub fn with_probe(playbook: &str) -> Result<Self, String> {
        Ok(Self::new(playbook).file("probe.wasm", built("test_probe")?))
    }

    /// Writes a `p.yml` that declares the probe with `keys`, and runs `steps`.
    pub fn probing(&self, keys: &str, steps: &str) -> &Self {
        self.write(
            "p.yml",
            format!("plugins: {{probe: {{src: probe.wasm, {keys}}}}}\nsteps: [{steps}]"),
        );
        self
    }

    /// Writes a `p.yml` with one step, which calls an action of the probe under the grant `allow`.
    pub fn allowing(&self, allow: &str, step: &str) -> &Self {
        self.probing(&format!("allow: {{{allow}}}"), &format!("{{action: probe.{step}}}"))
    }

    /// Runs `p.yml` under the operator's `policy`.
    #[track_caller]
    pub fn under(&self, policy: &str) -> super::Finished {
        self.write("policy.yml", policy);
        self.run("p.yml --policy policy.yml")
    }
}

/// Returns a policy that forbids mounting `path`.
pub fn policy_denying(path: &str) -> String {
    format!("volume_policies: [{{src: 'bundled:mount-guard', config: {{deny: ['{path}']}}}}]")
}
