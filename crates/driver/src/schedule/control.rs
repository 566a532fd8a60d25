//! The built-ins that change the run itself.

use std::path::Path;
use std::sync::Arc;

use playbook_format::context;
use playbook_format::context::Layer;
use playbook_format::diagnostic::Diagnostics;
use playbook_protocol::{Failure, Fault};

use super::task::{Ending, Task};
use super::{LogSettings, Scheduler, TaskInfo};
use crate::plan::Logging;

impl Scheduler<'_> {
    pub(super) fn exit(&self, task: &Task, code: u8) {
        if code != 0 {
            task.branch.mark_failed();
        }
        self.exit_code.set(Some(code));
        // Every step of `finally` runs, even after a `sys_exit`.
        self.halted.set(!self.in_finally.get());
    }

    pub(super) async fn change_log(
        &self,
        logging: &Logging,
        info: &TaskInfo,
    ) -> Result<(), Failure> {
        let mut copy = None;
        if logging.path.is_some() && self.plan.policy.host_file("`sys_log`").is_some() {
            // This is no error: the run works without the copy, and every imported build asks for
            // one.
            tracing::warn!(
                "The log is not copied to a file, since a policy has `host_steps: false`"
            );
        } else if let Some(path) = &logging.path {
            let path = self.allowed_for_writing(path, info).await?;
            path.parent().map(fs_err::create_dir_all).transpose()?;
            copy = Some(Arc::new(fs_err::File::create(path)?));
        }
        let Logging { shows_time, shows_color, .. } = *logging;
        self.events.log_settings(LogSettings { shows_time, shows_color, copy });
        Ok(())
    }

    pub(super) fn load_state(&self, task: &Task, path: &Path) -> Result<(), Ending> {
        let mut problems = Diagnostics::default();
        self.watchlist().add_file(path);
        let variables = context::data_file(path, &mut problems);
        match problems.first_error() {
            Some(_) if self.options.dry => {
                Err(Ending::Planned("its file may be made by an earlier step".into()))
            }
            Some(error) => Err(Ending::Failed(error.clone().fault(Fault::Step), None)),
            None => {
                task.branch.state.borrow_mut().push((task.step.number, Layer::shared(&variables)));
                Ok(())
            }
        }
    }
}
