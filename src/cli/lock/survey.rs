//! Plans a playbook without a profile and under each of its profiles, to learn all that it needs.

use playbook_driver::load::LockMode;
use playbook_driver::plan::{NeededEnvironment, NeededImage, Plan, RunMode};
use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::paths;
use playbook_format::spec::PluginDeclaration;
use playbook_protocol::{Failure, Fault};

use super::{Downloads, Locking};
use crate::Options;
use crate::planning::{Composed, NoPlaybook, Planner};

#[derive(Default)]
pub struct Survey {
    pub images: Vec<NeededImage>,
    /// The plans that have environments to pin, each with those.
    pub plans: Vec<(Plan, Vec<NeededEnvironment>)>,
    pub plugins: Vec<PluginDeclaration>,
    /// Whether the playbook could be planned under every profile.
    pub is_complete: bool,
}

impl Survey {
    /// Pins plugins and sub-workflows on the way, since no plan can be made without them.
    pub(super) async fn of(
        planner: &Planner<'_>,
        locking: &mut Locking<'_>,
        problems: &mut Diagnostics,
    ) -> Result<Self, NoPlaybook> {
        let given = &planner.options.profiles;
        let mut survey = Self::default();
        let mut choices = vec![given.clone()];
        let mut failed = Vec::new();
        let mut next = 0;
        while let Some(profiles) = choices.get(next).cloned() {
            next += 1;
            // An importer may have changed the working directory.
            let entered = std::env::set_current_dir(&locking.started_in).map_err(Failure::from);
            problems.ok(entered).ok_or(NoPlaybook::Invalid)?;
            let options = Options { profiles, ..planner.options.clone() };
            let planner = Planner { options: &options, ..*planner };
            let mut mistakes = Diagnostics::default();
            let composed = planner.compose(&mut mistakes).await;
            let composed = composed.inspect_err(|_| problems.append(&mistakes))?;
            if next == 1 && !options.varies_playbook() {
                let names = composed.root.get_entries("profiles").iter();
                let all = [vec![]].into_iter().chain(names.map(|name| vec![name.name().into()]));
                choices.extend(all.filter(|choice| choice != given));
            }
            if mistakes.fault().is_none() {
                let adding = survey.add(&planner, composed, locking, problems, &mut mistakes);
                Box::pin(adding).await?;
            }
            match mistakes.fault() {
                None => {}
                // A playbook may need a profile, and a profile may need another one or a --set.
                Some(Fault::Invalid) if next > 1 || given.is_empty() => {
                    failed.push((options.profiles, mistakes));
                }
                Some(_) => {
                    problems.append(&mistakes);
                    return Err(NoPlaybook::Invalid);
                }
            }
        }
        if failed.len() == choices.len() {
            problems.append(&failed[0].1);
            return Err(NoPlaybook::Invalid);
        }
        for (profiles, mistakes) in &failed {
            problems.push(left_out(profiles, mistakes));
        }
        Ok(Self { is_complete: failed.is_empty(), ..survey })
    }

    /// Adds what the playbook needs under one choice of profiles, unless it has `mistakes` then.
    async fn add(
        &mut self,
        planner: &Planner<'_>,
        composed: Composed,
        locking: &mut Locking<'_>,
        problems: &mut Diagnostics,
        mistakes: &mut Diagnostics,
    ) -> Result<(), NoPlaybook> {
        let lock = locking.lock.holding(locking.pins());
        let Downloads { new, ids, reports, declared } =
            Downloads::of(&composed, &lock, &locking.update, problems).await;
        if locking.is_locked {
            for address in new.plugins.keys().chain(new.playbooks.keys()) {
                problems.push(locking.unpinned(address));
            }
        }
        if problems.fault().is_some() {
            return Err(NoPlaybook::Invalid);
        }
        locking.additions.push(new);
        locking.claim.used.extend(ids);
        locking.reports.extend(reports);
        self.plugins.extend(declared);

        let lock = locking.lock.holding(locking.pins()).in_mode(LockMode::Locking);
        let mode = RunMode { checks_all_steps: true, unrecorded: true, ..RunMode::default() };
        let (plan, _) = Box::pin(planner.plan_composed(composed, &lock, mode, mistakes)).await;
        if mistakes.fault().is_none() {
            self.add_needs(plan, locking, problems);
        }
        Ok(())
    }

    fn add_needs(&mut self, plan: Plan, locking: &mut Locking, problems: &mut Diagnostics) {
        let needs = plan.needs();
        self.images.extend(needs.images);
        for warning in needs.unknown {
            problems.push(warning);
        }
        let files = plan.sources().map(|source| paths::resolve(source.name.as_ref()));
        locking.claim.included.extend(files);
        if !needs.environments.is_empty() {
            self.plans.push((plan, needs.environments));
        }
    }
}

impl Locking<'_> {
    /// The error of `playbook lock --locked` for `what` has no pin.
    pub(super) fn unpinned(&self, what: &str) -> Failure {
        Failure::invalid(format!("{what} is not pinned, and --locked is given"))
            .hint(format!("to pin it, run `{}`", self.lock.lock_command()))
    }
}

/// The warning for a choice of `profiles` under which the playbook has `mistakes`.
fn left_out(profiles: &[String], mistakes: &Diagnostics) -> Diagnostic {
    let choice = match profiles.first() {
        Some(name) => format!("with the profile `{name}` alone"),
        None => "without a profile".into(),
    };
    let first = mistakes.first_error();
    let message = format!(
        "{choice}, the playbook cannot be locked: {}",
        first.map_or("", |error| &error.message)
    );
    let span = first.and_then(|error| error.span.clone());
    Diagnostic { fault: None, span, ..Failure::invalid(message).into() }
        .help("if it needs more flags to run, lock it with those too")
        .help("meanwhile, only --prune drops the playbook's old pins")
}
