//! The test plugins that `scripts/test` builds.

use super::{Project, prepared};

pub fn built(name: &str) -> Result<Vec<u8>, String> {
    let path = prepared(&format!("plugins/target/wasm32-wasip2/release/{name}.wasm"))?;
    Ok(std::fs::read(path).unwrap())
}

impl Project {
    /// With the probe as `probe.wasm`.
    pub fn with_probe(playbook: &str) -> Result<Self, String> {
        Ok(Self::new(playbook).file("probe.wasm", built("test_probe")?))
    }

    /// Makes `p.yml` run `steps`, with the probe declared with `keys`.
    pub fn probing(&self, keys: &str, steps: &str) -> &Self {
        self.write(
            "p.yml",
            format!("plugins: {{probe: {{src: probe.wasm, {keys}}}}}\nsteps: [{steps}]"),
        );
        self
    }

    /// Makes `p.yml` one step of the probe, with `allow`.
    pub fn allowing(&self, allow: &str, step: &str) -> &Self {
        self.probing(&format!("allow: {{{allow}}}"), &format!("{{action: probe.{step}}}"))
    }

    /// Runs `p.yml` with `policy` as the operator's.
    #[track_caller]
    pub fn under(&self, policy: &str) -> super::Finished {
        self.write("policy.yml", policy);
        self.run("p.yml --policy policy.yml")
    }
}

/// A policy that denies `path` to containers.
pub fn guard(path: &str) -> String {
    format!("volume_policies: [{{src: 'bundled:mount-guard', config: {{deny: ['{path}']}}}}]")
}
