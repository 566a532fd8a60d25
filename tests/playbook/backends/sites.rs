//! The places where the suite runs, each with its real servers.

use crate::support::apptainer::{Apptainer, NOBODY};
use crate::support::docker::{PYTHON, engine};
use crate::support::kubernetes::Namespace;
use crate::support::remote::{RemoteMachine, SlurmCluster};
use crate::support::{Project, installed};

/// A back end that is ready for steps.
pub struct Site {
    /// The keys of the profile `site`. Steps must be able to write to the folder `out`.
    profile: String,
    /// Lets a project use the site. The function owns the site's servers.
    configure: Box<dyn Fn(Project) -> Project>,
}

impl Site {
    fn new(profile: impl Into<String>, configure: impl Fn(Project) -> Project + 'static) -> Self {
        Self { profile: profile.into(), configure: Box::new(configure) }
    }

    /// A project with `playbook` and the profile `site`, whose `f.py` holds `code`.
    pub fn project(&self, code: &str, playbook: &str) -> Project {
        let playbook = format!("profiles: {{site: {{{}}}}}\n{playbook}", self.profile);
        let project = Project::python(code, &playbook).file("input", "abc").file("out/keep", "");
        (self.configure)(project.env("PLAYBOOK_GRACE", "1"))
    }
}

fn container(engine: &str, image: &str) -> String {
    format!(
        "docker: {{engine: {engine}, image: {image}, pull: never, workspace: {{writable: [out]}}}}"
    )
}

#[expect(clippy::unnecessary_wraps, reason = "every row has the same form")]
pub fn host() -> Result<Site, String> {
    Ok(Site::new("docker: null", |project| project))
}

pub fn docker() -> Result<Site, String> {
    engine()?;
    Ok(Site::new(container("docker", PYTHON), |project| project))
}

pub fn ssh() -> Result<Site, String> {
    let machine = RemoteMachine::start()?;
    Ok(Site::new("remote: far", move |project| machine.configure(project)))
}

/// Puts `site` behind a cluster. `keys` are those of `slurm`.
fn under_slurm(keys: &str, Site { profile, configure }: Site) -> Result<Site, String> {
    let cluster = SlurmCluster::start(None)?;
    let profile = format!("slurm: {{{keys}}}, {profile}");
    Ok(Site::new(profile, move |project| cluster.configure(configure(project))))
}

pub fn slurm() -> Result<Site, String> {
    under_slurm("partition: main", host()?)
}

pub fn slurm_array() -> Result<Site, String> {
    under_slurm("array: true", host()?)
}

pub fn slurm_pack() -> Result<Site, String> {
    under_slurm("pack: 2", host()?)
}

pub fn apptainer_in_a_pack() -> Result<Site, String> {
    under_slurm("pack: 2", apptainer()?)
}

pub fn apptainer() -> Result<Site, String> {
    let apptainer = Apptainer::get()?;
    Ok(Site::new(container("apptainer", &apptainer.path("python")), move |project| {
        apptainer.configure(project)
    }))
}

pub fn apptainer_as_user() -> Result<Site, String> {
    let Site { profile, configure } = apptainer()?;
    Ok(Site::new(profile, move |project| configure(project).as_user(NOBODY)))
}

pub fn apptainer_on_a_remote_cluster() -> Result<Site, String> {
    let apptainer = Apptainer::get()?;
    let machine = RemoteMachine::start()?;
    let cluster = SlurmCluster::start(Some(&machine))?;
    machine.add_to_profile(&format!("export PATH={}:$PATH", apptainer.path("program/bin")));
    let docker = container("apptainer", &apptainer.path("python"));
    Ok(Site::new(format!("remote: far, slurm: {{partition: main}}, {docker}"), move |project| {
        let _running = &cluster;
        machine.configure(project)
    }))
}

pub fn singularity() -> Result<Site, String> {
    installed("singularity")?;
    let image = Apptainer::get()?.path("python");
    Ok(Site::new(container("singularity", &image), |project| {
        let home = project.path("..");
        project.env("HOME", home)
    }))
}

pub fn kubernetes() -> Result<Site, String> {
    let namespace = Namespace::new()?;
    let remote = "remote: {kubernetes: {volumes: ['work:/work:rw'], reconnect_timeout: 20s}}";
    let profile = format!("{remote}, {}", container("docker", PYTHON));
    Ok(Site::new(profile, move |project| namespace.configure(project)))
}
