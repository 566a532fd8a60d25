//! Undoes a deploy that failed, and recovers from a deploy that was interrupted.

use playbook_protocol::{DeployMember, Failure, Level};

use super::rollout::{Change, Rollout, complete};
use super::versions::{NAME_LABEL, READY_SUFFIX, is_deployed, readiness_of, versions};
use crate::api::FoundContainer;

impl Rollout<'_> {
    /// Stops the new containers and restarts the `old` containers. Returns whether `old` has any.
    /// The new containers are removed only after that restart, since their presence marks an
    /// unfinished rollback.
    pub(super) async fn roll_back(
        self,
        changes: &[Change<'_>],
        old: Vec<(&DeployMember, &FoundContainer)>,
    ) -> Result<bool, Failure> {
        for change in changes.iter().rev() {
            change.new.stop_gracefully().await?;
        }
        for (member, old) in &old {
            self.link.log(Level::Warn, format!("Bringing the previous {} back", member.name));
            old.container.start_detached().await?;
        }
        for change in changes.iter().rev() {
            change.new.discard(true).await?;
        }
        for (member, old) in &old {
            let mut readiness = readiness_of(old);
            readiness.may_exit |= member.may_exit;
            readiness
                .wait(&old.container, self.docker_host, &self.probe(), &self.link.until_killed())
                .await?;
        }
        Ok(!old.is_empty())
    }

    /// Completes or rolls back an earlier deploy that was interrupted.
    pub(super) async fn recover(self) -> Result<(), Failure> {
        let mut changes = Vec::new();
        let mut is_committed = false;
        for member in &self.deploy.members {
            let found = versions(member, &self.docker_host.engine).await?;
            let (unfinished, old): (Vec<_>, _) =
                found.into_iter().partition(|found| found.name.contains(".playbook-"));
            let Some(new) = unfinished.into_iter().next() else { continue };
            let name = new.labels.get(NAME_LABEL).cloned().unwrap_or_default();
            let readiness = readiness_of(&new);
            let position = if new.name.ends_with(READY_SUFFIX) { 0 } else { changes.len() };
            is_committed |= new.name.ends_with(READY_SUFFIX);
            changes.insert(position, Change { member, old, new: new.container, name, readiness });
        }
        let Some(first) = changes.first() else { return Ok(()) };
        if is_committed {
            return complete(&changes).await;
        }
        self.link.log(
            Level::Warn,
            format!("An earlier deploy of {} was cut off, and is undone first", first.member.name),
        );
        // Nothing records which old containers were running, so the likeliest of each service is
        // started.
        let old: Vec<_> = changes
            .iter()
            .filter_map(|change| {
                change
                    .old_containers()
                    .max_by_key(|(_, old)| (is_deployed(old), old.is_running, &old.name))
            })
            .collect();
        for (_, old) in &old {
            // The engine may still be stopping the container, and would not start it again.
            old.container.stop_gracefully().await?;
        }
        if let Err(failure) = self.roll_back(&changes, old).await {
            // The coming deploy may well fix the service, so this failure is only a warning.
            self.link
                .log(Level::Warn, format!("The previous one is not back: {}", failure.message));
            for change in &changes {
                change.new.discard(true).await?;
            }
        }
        Ok(())
    }
}
