//! The policy's hold on `remote` and `slurm`.

use playbook_wire::{Remote, Slurm};

use super::{Breach, Policy, Subject};
use crate::pattern::glob_matches;

impl Policy {
    pub(super) fn far_breaches(
        &self,
        remote: Option<&Remote>,
        slurm: Option<&Slurm>,
    ) -> Vec<Breach> {
        let mut breaches = Vec::new();
        // An expression with no value yet is judged as its step starts.
        if let Some(Remote { host, .. }) = remote.filter(|remote| !remote.host.is_empty()) {
            let machine = host.rsplit('@').next().unwrap_or(host).to_lowercase();
            let allows = |glob: &String| {
                glob_matches(&glob.to_lowercase(), &machine)
                    || glob.contains('@') && glob_matches(glob, host)
            };
            for list in self
                .files
                .iter()
                .filter_map(|rules| rules.remote_hosts.as_ref())
                .filter(|list| !list.patterns.iter().any(allows))
            {
                let message = format!("the operator's policy does not allow `remote: {host}`");
                breaches.push(
                    Breach::new(
                        Subject::Key("remote"),
                        message,
                        "choose another machine, or ask the operator",
                    )
                    .by(&list.span),
                );
            }
        }
        // Each of these can name a program to run.
        let native = [
            (
                "remote",
                "`ssh_options`",
                remote.is_some_and(|remote| !remote.ssh_options.is_empty()),
            ),
            ("slurm", "`setup`", slurm.is_some_and(|slurm| slurm.setup.is_some())),
            ("slurm", "`options`", slurm.is_some_and(|slurm| !slurm.options.is_empty())),
        ];
        let forbidden = self.files.iter().find_map(|rules| rules.no_host_steps.as_ref());
        for ((key, what, _), rule) in
            native.into_iter().filter(|(.., is_asked)| *is_asked).zip(forbidden.into_iter().cycle())
        {
            let message = format!(
                "{what} can run code outside a container, which the operator's policy forbids"
            );
            breaches.push(Breach::new(Subject::Key(key), message, "remove it").by(rule));
        }
        breaches
    }
}
