//! From the arguments to a plan, for every command that needs one.

use super::Stop;
use super::args::Input;
use crate::diagnostic::Diagnostics;
use crate::load;
use crate::plan::{Overrides, Placement, Plan};
use crate::report::Console;

impl Input {
    /// Reports all errors and warnings at once.
    pub async fn plan(&self, resume: Option<usize>, console: &Console) -> Result<Plan, Stop> {
        let path = self.file.clone().unwrap_or_default();
        let placement = match resume {
            Some(index) => Placement::Resume(index),
            None if self.no_docker => Placement::NoDocker,
            None => Placement::AsWritten,
        };
        let mut problems = Diagnostics::default();
        let overrides = Overrides::read(&self.vars, &self.set, &mut problems);
        let loaded = load::playbook(&path, &mut problems).await.unwrap_or_default();
        let plan = Plan::new(&path.to_string_lossy(), loaded, &overrides, placement, &mut problems);
        console.diagnostics(&problems);
        problems.fault().map_or(Ok(plan), |fault| Err(Stop::Fault(fault)))
    }
}
