//! Translates `run`, which runs a step's commands in a container.

use playbook_sdk::{Map, Result, Value, json};
use uuid::Uuid;

use super::build::image_of;
use super::builder::{merged, unique_name};
use super::container::{ContainerSpec, Systemd, declared_variables};
use super::script::{INIT, Script};
use super::{BuildInputs, Translator};
use crate::config::{Build, Run};

/// The path of the source inside the container.
pub const SOURCE: &str = "/source";

/// The products of a `run` that `commit`, `push` and `pypi-push` use.
#[derive(Default)]
pub struct RunOutput {
    /// The id of the step that collects the artifacts.
    pub collection: Option<String>,
    pub image: Option<String>,
}

/// The `build` of the step that a `run` belongs to.
#[derive(Clone, Copy)]
pub struct Built<'a> {
    pub build: &'a Build,
    /// The expression for the built image.
    pub image: &'a str,
}

impl Translator<'_> {
    pub(super) fn run(
        &mut self,
        name: &str,
        run: &Run,
        built: Option<Built>,
        is_tagged: bool,
    ) -> Result<RunOutput> {
        let container = &run.container;
        let may_fail = run.xfail == Some(true);
        let mut all =
            run.services.iter().map(|service| &service.value.container).chain([container]);
        match all.try_for_each(|container| self.check_files(container)) {
            Err(error) if may_fail => {
                self.builder.warn(
                    &run.place,
                    format!("`{name}` does not run, which `xfail` allows: {error}"),
                );
                return Ok(RunOutput::default());
            }
            checked => checked?,
        }
        if run.no_cache.is_some() {
            self.builder.warn(&run.place, "`no-cache` has no effect in `run`");
        }

        let id = self.builder.id("run", name);
        let script = Script::of(container, &run.cmds)?;
        let saved =
            (is_tagged || run.post_build.is_some()).then(|| self.builder.scratch_image(&id));
        let mut env = Map::from_iter([
            ("BUILDRUNNER_STEP_NAME".into(), name.into()),
            ("BUILDRUNNER_STEP_ID".into(), Uuid::new_v4().to_string().into()),
        ]);
        let own = json!({
            "name": unique_name(&id),
            "commit": saved.as_ref().map(|image| commit(image, run, &script)),
        });
        let docker = merged(self.docker(name, run, &script, built, &env)?, own);
        for role in ["BUILD", "SOURCE"] {
            env.insert(format!("BUILDRUNNER_{role}_CONTAINER"), docker["name"].clone());
        }
        env.extend(declared_variables(container));

        let artifacts = self.artifacts(&run.artifacts, SOURCE)?;
        let step = merged(
            json!({"id": id, "name": format!("{name}: run")}),
            script.for_step(container.cwd.as_deref()),
        );
        let more = json!({
            "on_failure": may_fail.then_some("continue"), "env": env, "docker": docker,
            "artifacts": artifacts.as_ref().map(|artifacts| &artifacts.key),
        });
        self.builder.add(&run.place, merged(step, more));
        let collection = artifacts
            .map(|artifacts| self.collect(name, &run.place, artifacts, (!may_fail).then_some(&id)));
        let image =
            saved.map(|saved| self.resulting_image(name, run, &id, saved, built)).transpose()?;
        Ok(RunOutput { collection, image })
    }

    /// Returns the step's `docker` mapping. `step_variables` holds the variables that the step's
    /// services get too.
    fn docker(
        &mut self,
        name: &str,
        run: &Run,
        script: &Script,
        built: Option<Built>,
        step_variables: &Map,
    ) -> Result<Value> {
        let BuildInputs { flags, global, variables, .. } = self.inputs;
        let agent = self.ssh_agent(run)?;
        let caches = self.caches(&run.container.caches)?;
        let services = self.services(name, run, step_variables, agent.as_ref())?;
        let systemd = self.systemd(&run.container, built.map(|built| built.build));
        let common = self.container(ContainerSpec {
            container: &run.container,
            script,
            built: built.map(|built| built.image.into()),
            earlier: &run.services.names(),
            systemd,
            publishes_ports: flags.publish_ports,
        })?;
        let inherited: Vec<_> = variables.inherited.iter().map(|(name, _)| name).collect();
        let workspace = json!({"mode": "copy", "at": SOURCE});
        let own = json!({
            "platform": flags.platform.as_ref().or(run.platform.as_ref()),
            "workspace": merged(workspace, json!({"ignore": self.ignored})),
            "network": "bridge", "hardened": false, "cap_add": run.cap_add,
            "privileged": run.privileged,
            "init": (systemd != Systemd::Off).then_some([INIT]), "environment": inherited,
            "ssh_agent": agent,
            "cache_folder": (!caches.is_empty()).then(|| global.caches()), "caches": caches,
            "services": services,
        });
        Ok(merged(common, own))
    }

    /// Returns the image that results from `run` and `post-build`. After a failure that `xfail`
    /// allows, the result is the built image.
    fn resulting_image(
        &mut self,
        name: &str,
        run: &Run,
        id: &str,
        saved: String,
        built: Option<Built>,
    ) -> Result<String> {
        let may_fail = run.xfail == Some(true);
        let succeeded = |id: &str| format!("status.{id} == 'ok'");
        let xfail_keys = json!({
            "when": may_fail.then(|| succeeded(id)), "on_failure": may_fail.then_some("continue"),
        });
        let post_build = run
            .post_build
            .as_ref()
            .map(|build| self.post_build(name, build, &saved, xfail_keys))
            .transpose()?;
        let Some(Built { image: built, .. }) = built.filter(|_| may_fail) else {
            return Ok(post_build.as_deref().map_or(saved, image_of));
        };
        // Whichever image results gets the name `saved`, since one expression cannot hold another.
        let last = post_build.as_deref().unwrap_or(id);
        if let Some(id) = &post_build {
            let step = json!({
                "name": format!("{name}: keep the result"), "action": "sys_tag",
                "image": image_of(id), "to": saved, "when": succeeded(id),
            });
            self.builder.add(&run.place, step);
        }
        let step = json!({
            "name": format!("{name}: keep the built image"), "action": "sys_tag", "image": built,
            "to": saved, "when": format!("not {}", succeeded(last)),
        });
        self.builder.add(&run.place, step);
        Ok(saved)
    }
}

/// Returns the step's `commit` mapping. As in Buildrunner, the image gets the container's settings.
/// Variables that the file does not declare are left out, since they include the host's
/// credentials.
fn commit(image: &str, run: &Run, script: &Script) -> Value {
    let mut env = declared_variables(&run.container);
    env.retain(|_, value| !value.is_null());
    let settings = json!({
        "cmd": (!script.is_empty()).then(|| [script.shell()]), "env": env,
        "user": run.container.user,
        "workdir": run.container.cwd.as_deref().unwrap_or(SOURCE),
    });
    merged(json!({"image": image}), settings)
}
