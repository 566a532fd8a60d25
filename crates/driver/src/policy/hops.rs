//! Checks the hops of a route against the policy. Each hop is destructured without `..`, so that a
//! new kind or field cannot compile until someone has decided how the policy treats it.

use playbook_format::diagnostic::Span;
use playbook_format::pattern::glob_matches;
use playbook_format::spec::Rules;
use playbook_protocol::{Hop, Launch, Slurm, Ssh};

use super::{Policy, Subject, Violation, containers, engines, kubernetes};

impl Policy {
    pub(super) fn hop_violations(&self, hop: &Hop) -> Vec<Violation> {
        match hop {
            Hop::Ssh(ssh) => self.ssh_violations(ssh),
            Hop::Slurm(slurm) => self.slurm_violations(slurm),
            Hop::Launch(launch) => self.launch_violations(launch),
            Hop::Kubernetes(hop) => {
                self.files.iter().flat_map(|rules| kubernetes::violations(rules, hop)).collect()
            }
            Hop::Docker(container) => self
                .files
                .iter()
                .flat_map(|rules| {
                    let of_keys = containers::violations(rules, container, &[]);
                    engines::violations(rules, container).into_iter().chain(of_keys)
                })
                .collect(),
        }
    }

    fn ssh_violations(&self, ssh: &Ssh) -> Vec<Violation> {
        // The volume policies review what is copied, and the command line chooses the binary.
        #[rustfmt::skip]
        let Ssh {
            host, ssh_options,
            agent_binary: _, code: _, sources: _, generates: _, withheld: _, continues: _,
        } = ssh;
        let mut violations = Vec::new();
        // The host is empty while its expression has no value. The gate checks the host later.
        if !host.is_empty() {
            for rule in self.files.iter().filter_map(|rules| forbidding_rule(rules, host)) {
                let message = format!("the operator's policy does not allow `remote: {host}`");
                let fix = "choose another machine, or ask the operator";
                violations.push(Violation::new(Subject::Key("remote"), message, fix).by(rule));
            }
        }
        if !ssh_options.is_empty() {
            violations.extend(self.program_violation("remote", "ssh_options"));
        }
        violations
    }

    fn slurm_violations(&self, slurm: &Slurm) -> Vec<Violation> {
        // `step_limits` checks the amounts, and the cluster has its own rules for the partition.
        // The listener at `address` admits only the run's own jobs.
        #[rustfmt::skip]
        let Slurm {
            setup, options,
            name: _, partition: _, cpus: _, memory: _, gpus: _, time: _, nodes: _,
            tasks_per_node: _, pack: _, array: _, address: _, signal: _, tasks_at_once: _,
        } = slurm;
        let mut violations = Vec::new();
        if setup.is_some() {
            violations.extend(self.program_violation("slurm", "setup"));
        }
        if !options.is_empty() {
            violations.extend(self.program_violation("slurm", "options"));
        }
        violations
    }

    fn launch_violations(&self, launch: &Launch) -> Vec<Violation> {
        // The scheduler enforces its own limits, and the listener admits only the job's own agent.
        #[rustfmt::skip]
        let Launch {
            plugin, setup, options,
            launcher: _, name: _, queue: _, cpus: _, memory: _, gpus: _, time: _, address: _,
            ports: _,
        } = launch;
        let mut violations = Vec::new();
        if let Some(plugin) = plugin {
            // A bundled launcher submits only playbook's agent, as `srun` does. Any other launcher
            // could submit code of its own, so its programs count as code on the host.
            for violation in self.ceiling().violations(plugin, !plugin.is_bundled()) {
                let violation = match violation.subject {
                    Subject::Plugin { key: "exec", item: None } => {
                        violation.fixed_by("use a bundled launcher, or `slurm`")
                    }
                    _ => violation,
                };
                violations.push(violation.about(Subject::Key("remote")));
            }
        }
        if setup.is_some() {
            violations.extend(self.program_violation("remote", "setup"));
        }
        if options.is_some() {
            violations.extend(self.program_violation("remote", "options"));
        }
        violations
    }

    /// The violation, if any, of using `inner_key` under `key`, which can name a program to run on
    /// the host.
    fn program_violation(&self, key: &'static str, inner_key: &str) -> Option<Violation> {
        let rule = self.no_host_steps()?;
        let message = format!(
            "`{inner_key}` can run code outside a container, which the operator's policy forbids"
        );
        Some(Violation::new(Subject::Key(key), message, "remove it").by(rule))
    }
}

/// The location of `remote_hosts` in `rules`, if that list forbids `login`, a `[USER@]HOST`.
pub(super) fn forbidding_rule<'a>(rules: &'a Rules, login: &str) -> Option<&'a Span> {
    let machine = login.rsplit('@').next().unwrap_or(login).to_lowercase();
    let allows = |glob: &String| {
        glob_matches(&glob.to_lowercase(), &machine)
            || glob.contains('@') && glob_matches(glob, login)
    };
    rules
        .remote_hosts
        .as_ref()
        .filter(|list| !list.patterns.iter().any(allows))
        .map(|list| &list.span)
}
