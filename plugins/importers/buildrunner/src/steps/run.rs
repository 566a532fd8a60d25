//! `run`.

use playbook_sdk::{Map, Result, Value, json};
use uuid::Uuid;

use super::build::image_of;
use super::container::{Member, Systemd, own_variables};
use super::draft::{joined, of_this_run};
use super::script::{INIT, Script};
use super::{Setting, Translator};
use crate::config::{Build, Run};

pub const SOURCE: &str = "/source";

/// What a `run` leaves for the rest of its step.
#[derive(Default)]
pub struct Ran {
    /// The id of the step that collects its artifacts.
    pub collection: Option<String>,
    pub image: Option<String>,
}

/// The step's `build`, and the expression for its image.
pub type Built<'a> = (&'a Build, &'a str);

impl Translator<'_> {
    pub(super) fn run(
        &mut self,
        name: &str,
        run: &Run,
        built: Option<Built>,
        is_tagged: bool,
    ) -> Result<Ran> {
        let (container, may_fail) = (&run.container, run.xfail == Some(true));
        let mut all =
            run.services.iter().map(|service| &service.value.container).chain([container]);
        match all.try_for_each(|container| self.check_files(container)) {
            Err(error) if may_fail => {
                self.draft.warn(
                    &run.place,
                    format!("`{name}` does not run, which `xfail` allows: {error}"),
                );
                return Ok(Ran::default());
            }
            checked => checked?,
        }
        if run.no_cache.is_some() {
            self.draft.warn(&run.place, "`no-cache` has no effect in `run`");
        }

        let (id, script) = (self.draft.id("run", name), Script::of(container, &run.cmds)?);
        let saved = (is_tagged || run.post_build.is_some()).then(|| self.draft.scratch_image(&id));
        let mut env = Map::from_iter([
            ("BUILDRUNNER_STEP_NAME".into(), name.into()),
            ("BUILDRUNNER_STEP_ID".into(), Uuid::new_v4().to_string().into()),
        ]);
        let own = json!({
            "name": of_this_run(&id),
            "commit": saved.as_ref().map(|image| commit(image, run, &script)),
        });
        let docker = joined(self.docker(name, run, &script, built, &env)?, own);
        for role in ["BUILD", "SOURCE"] {
            env.insert(format!("BUILDRUNNER_{role}_CONTAINER"), docker["name"].clone());
        }
        env.extend(own_variables(container));

        let artifacts = self.artifacts(&run.artifacts, SOURCE)?;
        let step = joined(
            json!({"id": id, "name": format!("{name}: run")}),
            script.for_step(container.cwd.as_deref()),
        );
        let more = json!({
            "on_failure": may_fail.then_some("continue"), "env": env, "docker": docker,
            "artifacts": artifacts.as_ref().map(|artifacts| &artifacts.key),
        });
        self.draft.add(&run.place, joined(step, more));
        let collection = artifacts
            .map(|artifacts| self.collect(name, &run.place, artifacts, (!may_fail).then_some(&id)));
        let image = saved.map(|saved| self.outcome(name, run, &id, saved, built)).transpose()?;
        Ok(Ran { collection, image })
    }

    /// `of_step` holds the variables that its services get too.
    fn docker(
        &mut self,
        name: &str,
        run: &Run,
        script: &Script,
        built: Option<Built>,
        of_step: &Map,
    ) -> Result<Value> {
        let Setting { flags, global, variables, .. } = self.setting;
        let (agent, caches) = (self.ssh_agent(run)?, self.caches(&run.container.caches)?);
        let services = self.services(name, run, of_step, agent.as_ref())?;
        let systemd = self.systemd(&run.container, built.map(|(build, _)| build));
        let common = self.container(Member {
            container: &run.container,
            script,
            built: built.map(|(_, image)| image.into()),
            earlier: &run.services.names(),
            systemd,
            publishes_ports: flags.publish_ports,
        })?;
        let inherited: Vec<_> = variables.inherited.iter().map(|(name, _)| name).collect();
        let own = json!({
            "platform": flags.platform.as_ref().or(run.platform.as_ref()),
            "workspace": joined(json!({"mode": "copy", "at": SOURCE}), json!({"ignore": self.ignored})),
            "network": "bridge", "hardened": false, "cap_add": run.cap_add,
            "privileged": run.privileged,
            "init": (systemd != Systemd::Off).then_some([INIT]), "environment": inherited,
            "ssh_agent": agent,
            "cache_folder": (!caches.is_empty()).then(|| global.caches()), "caches": caches,
            "services": services,
        });
        Ok(joined(common, own))
    }

    /// The image that `run` comes to. After a failure that `xfail` allows, it is the built one.
    fn outcome(
        &mut self,
        name: &str,
        run: &Run,
        id: &str,
        saved: String,
        built: Option<Built>,
    ) -> Result<String> {
        let may_fail = run.xfail == Some(true);
        let succeeded = |id: &str| format!("status.{id} == 'ok'");
        let excuse = json!({
            "when": may_fail.then(|| succeeded(id)), "on_failure": may_fail.then_some("continue"),
        });
        let post_build = run
            .post_build
            .as_ref()
            .map(|build| self.post_build(name, build, &saved, excuse))
            .transpose()?;
        let Some((_, built)) = built.filter(|_| may_fail) else {
            return Ok(post_build.as_deref().map_or(saved, image_of));
        };
        // One name for whichever it is, since an expression cannot hold another.
        let last = post_build.as_deref().unwrap_or(id);
        if let Some(id) = &post_build {
            let step = json!({
                "name": format!("{name}: keep the result"), "action": "sys_tag",
                "image": image_of(id), "to": saved, "when": succeeded(id),
            });
            self.draft.add(&run.place, step);
        }
        let step = json!({
            "name": format!("{name}: keep the built image"), "action": "sys_tag", "image": built,
            "to": saved, "when": format!("not {}", succeeded(last)),
        });
        self.draft.add(&run.place, step);
        Ok(saved)
    }
}

/// Buildrunner's image has the settings of the container. Ours lacks only the variables that the
/// file does not name itself, among which are the machine's credentials.
fn commit(image: &str, run: &Run, script: &Script) -> Value {
    let mut env = own_variables(&run.container);
    env.retain(|_, value| !value.is_null());
    let settings = json!({
        "cmd": (!script.is_empty()).then(|| [script.shell()]), "env": env,
        "user": run.container.user,
        "workdir": run.container.cwd.as_deref().unwrap_or(SOURCE),
    });
    joined(json!({"image": image}), settings)
}
