//! Judges the hops of a route. Each is taken apart with no `..`, so that a new kind or field cannot
//! compile until someone has decided how the policy treats it.

use playbook_format::diagnostic::Span;
use playbook_format::pattern::glob_matches;
use playbook_format::spec::Rules;
use playbook_protocol::{Hop, Slurm, Ssh};

use super::{Policy, Subject, Violation, containers};

impl Policy {
    pub(super) fn hop_breaches(&self, hop: &Hop) -> Vec<Violation> {
        match hop {
            Hop::Ssh(ssh) => self.ssh_breaches(ssh),
            Hop::Slurm(slurm) => self.slurm_breaches(slurm),
            Hop::Docker(container) => self
                .files
                .iter()
                .flat_map(|rules| containers::breaches(rules, container, &[]))
                .collect(),
        }
    }

    fn ssh_breaches(&self, ssh: &Ssh) -> Vec<Violation> {
        // The volume policies review what is copied, and the command line chooses the binary.
        #[rustfmt::skip]
        let Ssh {
            host, ssh_options,
            agent_binary: _, code: _, sources: _, generates: _, withheld: _, continues: _,
        } = ssh;
        let mut breaches = Vec::new();
        // An expression with no value yet is judged as its step starts.
        if !host.is_empty() {
            for rule in self.files.iter().filter_map(|rules| forbidding(rules, host)) {
                let message = format!("the operator's policy does not allow `remote: {host}`");
                let fix = "choose another machine, or ask the operator";
                breaches.push(Violation::new(Subject::Key("remote"), message, fix).by(rule));
            }
        }
        if !ssh_options.is_empty() {
            breaches.extend(self.program_breach("remote", "ssh_options"));
        }
        breaches
    }

    fn slurm_breaches(&self, slurm: &Slurm) -> Vec<Violation> {
        // The cluster enforces its own limits on the other fields.
        let Slurm { setup, options, name: _, partition: _, cpus: _, memory: _, gpus: _, time: _ } =
            slurm;
        let mut breaches = Vec::new();
        if setup.is_some() {
            breaches.extend(self.program_breach("slurm", "setup"));
        }
        if !options.is_empty() {
            breaches.extend(self.program_breach("slurm", "options"));
        }
        breaches
    }

    /// What forbids `inner_key` under `key`, which can name a program to run on the host.
    fn program_breach(&self, key: &'static str, inner_key: &str) -> Option<Violation> {
        let rule = self.no_host_steps()?;
        let message = format!(
            "`{inner_key}` can run code outside a container, which the operator's policy forbids"
        );
        Some(Violation::new(Subject::Key(key), message, "remove it").by(rule))
    }
}

/// The `remote_hosts` of `rules`, if they do not allow a login to `[USER@]HOST`.
pub(super) fn forbidding<'a>(rules: &'a Rules, login: &str) -> Option<&'a Span> {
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
