//! Judges moving the driver to another machine. The policy's files go along, and bind the run there.

use std::path::PathBuf;

use playbook_format::diagnostic::Diagnostic;
use playbook_protocol::{Failure, Fault, Hop, Mount, MountReview, Slurm, Ssh};
use playbook_system::folders::utf8;

use super::{Policy, Violation};

impl Policy {
    /// Fails if the driver may not go through `login`, or be a Slurm job with `job_options`.
    pub fn check_move(
        &self,
        login: &Ssh,
        job_options: Option<&[String]>,
    ) -> Result<(), Diagnostic> {
        let job = job_options.map(|options| Slurm { options: options.into(), ..Slurm::default() });
        let hops = [Some(Hop::Ssh(login.clone().into())), job.map(|job| Hop::Slurm(job.into()))];
        Violation::refuse(
            hops.iter().flatten().flat_map(|hop| self.hop_violations(hop)).collect(),
        )?;
        let mut observers = self.files.iter().flat_map(|rules| &rules.observers);
        let Some(observer) = observers.find(|observer| !observer.grant.write.is_empty()) else {
            return Ok(());
        };
        let message = "this observer records every run on this machine, so the driver cannot move";
        Err(Diagnostic::error(&observer.node.span, message)
            .fault(Fault::Refused)
            .help("leave --on out, and give the steps `remote`"))
    }

    /// Has the operator's volume policies review files that leave this machine or arrive on it. An
    /// upload counts as a mount, and a download as a writable mount.
    pub async fn review_copies(&self, paths: &[PathBuf], are_written: bool) -> Result<(), Failure> {
        if !self.reviews_paths() {
            return Ok(());
        }
        let mounts = paths.iter().map(|path| utf8(path).map(|it| Mount::bind(it, it, are_written)));
        let mounts = mounts.collect::<Result<Vec<_>, _>>()?;
        let review = MountReview { mounts: mounts.clone(), ..MountReview::default() };
        let allowed = self.review(&[], "", review).await?;
        let Some((asked, _)) =
            mounts.iter().zip(&allowed).find(|(asked, allowed)| asked != allowed)
        else {
            return Ok(());
        };
        let message = format!("a volume policy does not let {} be copied as it is", asked.source);
        Err(Failure::new(Fault::Refused, message))
    }
}
