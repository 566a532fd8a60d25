//! The policy's hold on `remote` and `slurm`.

use playbook_format::diagnostic::Span;
use playbook_format::pattern::glob_matches;
use playbook_format::spec::Rules;
use playbook_protocol::{Remote, Slurm};

use super::{Breach, Policy, Subject};

impl Policy {
    pub(super) fn far_breaches(
        &self,
        remote: Option<&Remote>,
        slurm: Option<&Slurm>,
    ) -> Vec<Breach> {
        // An expression with no value yet is judged as its step starts.
        let hosts = remote.map(|remote| &remote.host).into_iter().filter(|host| !host.is_empty());
        let lists = hosts.flat_map(|host| {
            self.files.iter().filter_map(move |rules| Some((host, forbidding(rules, host)?)))
        });
        let mut breaches: Vec<_> = lists
            .map(|(host, rule)| {
                let message = format!("the operator's policy does not allow `remote: {host}`");
                Breach::new(
                    Subject::Key("remote"),
                    message,
                    "choose another machine, or ask the operator",
                )
                .by(rule)
            })
            .collect();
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
        let forbidden = self.no_host_steps();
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
