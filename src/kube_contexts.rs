//! Finds, before the first step, the Kubernetes contexts that the kubeconfig lacks.

use std::collections::HashSet;

use playbook_driver::plan::{Plan, Role};
use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_protocol::Hop;

/// A missing context is only a warning if its step may be skipped, or if an earlier step on this
/// machine may add the context, as `kind create cluster` does.
pub fn check(plan: &Plan, problems: &mut Diagnostics) {
    let mut checked = HashSet::new();
    let mut may_be_added = false;
    for step in plan.steps.iter().filter(|step| step.role == Role::Runs) {
        let options = step.options();
        let first_hop = plan.hops(step, options).next();
        let Some(Hop::Kubernetes(hop)) = first_hop.filter(|_| !step.is_group()) else {
            may_be_added |=
                !step.is_group() && first_hop.is_none_or(|hop| hop.kind().is_container());
            continue;
        };
        // The name is empty while it depends on an expression.
        if let Some(name) = hop.context.as_deref().filter(|name| !name.is_empty())
            && checked.insert(name)
            && let Err(failure) = playbook_kubernetes::check_context(name, plan.run())
        {
            let remote = options.node.get("remote").and_then(|remote| remote.get("kubernetes"));
            let span = remote.and_then(|it| it.get("context")).map_or(step.span(), |it| &it.span);
            problems.push(if may_be_added || options.node.get("when").is_some() {
                let warning = Diagnostic::warning(span, failure.message);
                failure.hints.into_iter().fold(warning, Diagnostic::help)
            } else {
                Diagnostic::from(failure).at(span)
            });
        }
    }
}
