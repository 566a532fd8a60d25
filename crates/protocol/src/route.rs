//! The list of hops that leads to where a job runs.

use serde::{Deserialize, Serialize};

use crate::{Container, Hop, HopKind, Kubernetes, Launch, Plugin, Slurm, TaskNeeds};

/// The hops that are still ahead of a job, outermost first. Each agent removes one hop and passes
/// the job on. The agent that finds no hop executes the job.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Route(Vec<Hop>);

impl FromIterator<Hop> for Route {
    fn from_iter<I: IntoIterator<Item = Hop>>(hops: I) -> Self {
        Self(hops.into_iter().collect())
    }
}

impl Route {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn hops(&self) -> impl Iterator<Item = &Hop> {
        self.0.iter()
    }

    /// The hops that lead to the machine where the job, or else its container, is started.
    pub fn outer_hops(&self) -> impl Iterator<Item = &Hop> {
        self.hops().filter(|hop| !hop.kind().is_container())
    }

    /// Removes and returns the outermost hop.
    pub fn take_first(&mut self) -> Option<Hop> {
        (!self.is_empty()).then(|| self.0.remove(0))
    }

    /// Whether any hop has `property`, such as [`HopKind::is_remote`].
    pub fn any(&self, property: impl Fn(HopKind) -> bool) -> bool {
        self.hops().map(Hop::kind).any(property)
    }

    pub fn contains(&self, kind: HopKind) -> bool {
        self.any(|other| other == kind)
    }

    /// The remote machine that the route leads to, as `[USER@]HOST`.
    pub fn host(&self) -> Option<&str> {
        self.hops().find_map(Hop::host)
    }

    /// The container that the job runs in.
    pub fn container(&self) -> Option<&Container> {
        self.hops().find_map(Hop::container)
    }

    pub fn container_mut(&mut self) -> Option<&mut Container> {
        self.0.iter_mut().find_map(Hop::container_mut)
    }

    /// The hop through a launcher plugin.
    pub fn launch(&self) -> Option<&Launch> {
        self.hops().find_map(Hop::launch)
    }

    pub fn launch_mut(&mut self) -> Option<&mut Launch> {
        self.0.iter_mut().find_map(Hop::launch_mut)
    }

    /// The hop through Slurm.
    pub fn slurm(&self) -> Option<&Slurm> {
        self.hops().find_map(|hop| if let Hop::Slurm(slurm) = hop { Some(&**slurm) } else { None })
    }

    pub fn slurm_mut(&mut self) -> Option<&mut Slurm> {
        let mut hops = self.0.iter_mut();
        hops.find_map(|hop| if let Hop::Slurm(slurm) = hop { Some(&mut **slurm) } else { None })
    }

    /// The hop into a Kubernetes Job.
    pub fn kubernetes(&self) -> Option<&Kubernetes> {
        self.hops().find_map(|hop| if let Hop::Kubernetes(hop) = hop { Some(&**hop) } else { None })
    }

    pub fn kubernetes_mut(&mut self) -> Option<&mut Kubernetes> {
        let mut hops = self.0.iter_mut();
        hops.find_map(|hop| if let Hop::Kubernetes(hop) = hop { Some(&mut **hop) } else { None })
    }

    /// The plugin that submits the job to a scheduler.
    pub fn launcher_mut(&mut self) -> Option<&mut Plugin> {
        self.launch_mut()?.plugin.as_mut()
    }

    /// The part of the route that ends on the remote machine.
    #[must_use]
    pub fn to_remote_machine(&self) -> Self {
        self.hops().filter(|hop| hop.kind().is_remote()).cloned().collect()
    }

    /// Sets whether the run builds on an earlier one, whose remote files must then stay.
    pub fn set_continues(&mut self, continues: bool) {
        for hop in &mut self.0 {
            hop.set_continues(continues);
        }
    }

    /// Adds what a task needs to hops that hold only what the playbook wrote.
    pub fn complete(&mut self, needs: &TaskNeeds) {
        let mut has_assigned_gpus = false;
        for hop in &mut self.0 {
            hop.complete(needs, has_assigned_gpus);
            has_assigned_gpus |= hop.kind().assigns_gpus();
        }
    }
}
