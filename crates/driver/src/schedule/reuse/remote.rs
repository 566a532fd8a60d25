//! Checks the parts of a key that need a query to an engine or a remote machine.

use std::collections::BTreeSet;
use std::sync::Arc;

use playbook_net::dockerfile::Dockerfile;
use playbook_net::image_name::ImageName;
use playbook_protocol::{
    Action, Container, Delivery, Failure, HopKind, Job, Keep, ProbeSubject, ProcessOptions, Pull,
    Query, Value,
};

use super::compare::MissReason;
use super::inputs::Inputs;
use crate::reuse::{PartKind, ProbeSubjects};
use crate::schedule::job_handle::JobEnd;
use crate::schedule::{Scheduler, TaskInfo};
use crate::store::{Items, Success};

impl Scheduler<'_> {
    pub(super) async fn remote_miss_reason(
        &self,
        success: &Success,
        inputs: &Inputs,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Option<MissReason> {
        let observed = &success.key.observed;
        if self.options.dry {
            let is_rebuilt = |name: &String| {
                self.rebuilt_images.borrow().contains(&ImageName::parse(name).to_string())
            };
            if let Some(name) = used_images(job).into_iter().find(is_rebuilt) {
                return Some(MissReason::Unsure(format!("an earlier step may change {name}")));
            } else if needs_a_program_to_check(job) {
                return Some(MissReason::Unsure(
                    "what it uses on another machine is checked only in the run".into(),
                ));
            }
        }
        if inputs.location.is_remote {
            let mut subjects = ProbeSubjects::of_code(&inputs.code, &inputs.location);
            subjects
                .add_recorded(&Items::new(), &self.items_of(&observed.remote).unwrap_or_default());
            let why = match self.probe_remote(&subjects.remote, job, info).await {
                Ok(found) => self.change(PartKind::ProbeSubjects, &observed.remote, &found.into()),
                Err(failure) => Some(format!("its machine cannot be checked: {}", failure.message)),
            };
            if let Some(why) = why {
                return Some(MissReason::Changed(why));
            }
        }
        let (query, why) = match &job.action {
            Action::Deliver(work) => (
                Query::IdentifyDelivery { work: work.clone() },
                "its images or files have changed".into(),
            ),
            _ if job.route.container().is_none() => return None,
            _ => (
                Query::IdentifyImages,
                format!("its image {} has changed", used_images(job).join(" or ")),
            ),
        };
        match self.identify(query, job, info).await {
            Err(failure) => Some(MissReason::Unsure(format!(
                "its image cannot be checked: {}",
                failure.message
            ))),
            Ok(images) => (images != observed.images).then_some(MissReason::Changed(why)),
        }
    }

    /// The ids that `query` finds for the images of `job`.
    pub(super) async fn identify(
        &self,
        query: Query,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Result<String, Failure> {
        let keep = Keep { artifacts: None, commit: job.keep.commit.clone() };
        let mut query_job = Job { route: job.route.clone(), keep, ..Job::query(query) };
        query_job.set_folder(&job.process.folder);
        if let Some(container) = query_job.route.container_mut().filter(|_| self.options.dry) {
            container.services.iter_mut().for_each(|service| service.container.pull = Pull::Never);
            container.pull = Pull::Never;
        }
        let JobEnd { outcome, report } = self.run_query(query_job, info).await;
        outcome.map(|_| report.images)
    }

    /// Probes the current state of each of `subjects` on the job's remote machine.
    pub(super) async fn probe_remote(
        &self,
        subjects: &BTreeSet<ProbeSubject>,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Result<Items, Failure> {
        let ProcessOptions { folder, variables, python, activation, cwd, .. } = job.process.clone();
        let query_job = Job {
            route: job.route.to_remote_machine(),
            process: ProcessOptions {
                folder,
                variables,
                python,
                activation,
                cwd: cwd.filter(|_| job.route.container().is_none()),
                ..ProcessOptions::default()
            },
            ..Job::query(Query::Probe { subjects: subjects.iter().cloned().collect() })
        };
        let Value::Map(found) = self.run_query(query_job, info).await.outcome? else {
            return Ok(Items::new());
        };
        let texts = found.into_iter().filter_map(|pair| match pair {
            (Value::Text(name), Value::Text(value)) => Some((name, value)),
            _ => None,
        });
        Ok(texts.collect())
    }

    pub(in crate::schedule) async fn run_query(
        &self,
        mut query_job: Job,
        info: &Arc<TaskInfo>,
    ) -> JobEnd {
        query_job.route.set_continues(self.builds_on_earlier_run);
        match self.jobs.start(query_job, info, None) {
            Ok(handle) => handle.end().await,
            Err(failure) => JobEnd::failed(failure),
        }
    }
}

/// Whether checking the job would start `ssh` or `srun`, which a dry run does not.
pub fn needs_a_program_to_check(job: &Job) -> bool {
    let hosts = match &job.action {
        Action::Deliver(work) => work.hosts(),
        _ => job.route.container().into_iter().map(|container| container.host.as_deref()).collect(),
    };
    job.route.any(HopKind::is_remote)
        || job.route.any(HopKind::starts_program) && job.route.container().is_some()
        || hosts.into_iter().flatten().any(|host| host.starts_with("ssh://"))
}

/// The full name of the image that `job` builds or commits.
pub fn made_image(job: &Job) -> Option<String> {
    let name = match &job.action {
        Action::Deliver(Delivery::Build(build)) => build.image.as_ref(),
        _ => job.keep.commit.as_ref().map(|commit| &commit.image),
    };
    Some(ImageName::parse(name?).to_string())
}

fn used_images(job: &Job) -> Vec<String> {
    let containers = job.route.container().into_iter().flat_map(Container::with_services);
    let mut names: Vec<_> = containers.map(|container| container.image.clone()).collect();
    if let Action::Deliver(work) = &job.action {
        names.extend(match work {
            Delivery::Build(build) => Dockerfile::bases(build),
            Delivery::Push(push) => push.images.clone(),
            Delivery::Remove(removal) => removal.images.clone(),
            Delivery::Tag(tag) => vec![tag.image.clone()],
            Delivery::Run(one_off) => vec![one_off.service.container.image.clone()],
            Delivery::Deploy(deploy) => {
                deploy.containers().map(|container| container.image.clone()).collect()
            }
            Delivery::Save(_) | Delivery::Login(_) => Vec::new(),
        });
    }
    names
}
