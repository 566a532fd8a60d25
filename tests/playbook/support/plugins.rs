//! The probe, a test plugin that exports every interface, and helpers for the operator's policy.

use super::{Project, prepared};

/// Returns the component of a test plugin that `scripts/test` has built.
pub fn built(name: &str) -> Result<Vec<u8>, String> {
    let path = prepared(&format!("plugins/target/wasm32-wasip2/release/{name}.wasm"))?;
    Ok(std::fs::read(path).unwrap())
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
