//! Turns the steps of a file into those of a playbook.

mod artifacts;
mod build;
mod buildx;
mod container;
mod draft;
mod ignore;
mod mounts;
mod publish;
mod pypi;
mod remote;
mod run;
mod script;
mod services;
mod ssh;

use importer_common::yaml::Place;
use playbook_sdk::{Error, Imported, Map, Result, Value, json};

use self::draft::Draft;
use self::publish::{Image, Pushes};
pub use self::pypi::PYPIRC;
use crate::access::Access;
use crate::actions::LOG;
use crate::config::{Entry, File, Global, Step, choices};
use crate::flags::Flags;
use crate::identity::{Identity, Variables};
use crate::jinja::python_text;

/// All that a build depends on beside its file.
pub struct Setting<'a> {
    pub access: &'a Access,
    pub flags: &'a Flags,
    pub global: &'a Global,
    pub identity: &'a Identity,
    pub variables: &'a Variables,
    pub pypirc: Option<&'a str>,
    pub uses_legacy_builder: bool,
}

struct Translator<'a> {
    setting: &'a Setting<'a>,
    draft: Draft,
    /// The folder of results.
    results: String,
    /// What is left out of the copies of the source.
    ignored: Vec<String>,
    /// The names that the steps so far give to images, each with its tag.
    committed: Vec<String>,
    pushes: Pushes,
    /// Whether a step so far may write to the source, through `files`.
    changes_source: bool,
}

pub fn translate(file: &File, setting: &Setting, mut warnings: Vec<String>) -> Result<Imported> {
    let Setting { access, flags, .. } = setting;
    let steps = chosen(file, &flags.steps)?;
    let results = access.plain(flags.results.as_deref().unwrap_or("buildrunner.results"));
    if access.holds_working_directory(&results) {
        return Err(Error::new(format!(
            "the folder of results, {results}, holds the source, and would be emptied"
        ))
        .hint("give `-b` a folder of its own"));
    }
    if flags.timeout.is_some() {
        warnings.push("`--docker-timeout` has no effect: playbook sets the engine no limit".into());
    }
    let ignored = ignore::patterns(access, &results, &mut warnings)?;

    let mut draft = Draft::new(warnings);
    setting.prepare(&mut draft, &file.place, &results, &steps);
    let mut translator = Translator {
        setting,
        draft,
        results,
        ignored,
        committed: Vec::new(),
        pushes: Pushes::default(),
        changes_source: false,
    };
    for step in steps {
        translator.step(step)?;
    }
    let Translator { mut draft, pushes, .. } = translator;
    pushes.add_to(&mut draft);
    Ok(draft.finish(setting.shared_variables()))
}

/// `wanted` brings no dependencies with it.
fn chosen<'a>(file: &'a File, wanted: &[String]) -> Result<Vec<&'a Entry<Step>>> {
    if let Some(unknown) = wanted.iter().find(|name| file.steps.get(name).is_none()) {
        return Err(Error::new(format!("`{unknown}` of --steps is no step"))
            .hint(choices(unknown, &file.steps.names())));
    }
    let is_unfit = |name: &str| name.contains('/') || ["", ".", ".."].contains(&name);
    if let Some(step) = file.steps.iter().find(|step| is_unfit(&step.name)) {
        return Err(step.place.error(
            format!("`{}` cannot name a step's folder of results", step.name),
            "rename the step",
        ));
    }
    Ok(file.steps.iter().filter(|step| wanted.is_empty() || wanted.contains(&step.name)).collect())
}

impl Setting<'_> {
    /// Adds the steps that come before the file's own.
    fn prepare(&self, draft: &mut Draft, place: &Place, results: &str, steps: &[&Entry<Step>]) {
        let folders: Vec<_> = steps.iter().map(|step| &step.name).collect();
        draft.writes(results);
        draft.add(
            place,
            json!({
                "name": "prepare the results", "action": "buildrunner.prepare",
                "results": results, "folders": folders, "keep": self.flags.keep_step_artifacts,
            }),
        );
        draft.add(
            place,
            json!({
                "name": "start the log", "action": "sys_log", "path": format!("{results}/{LOG}"),
                "color": self.flags.no_color.then_some(false),
                "timestamps": self.flags.no_timestamps.then_some(false),
            }),
        );
        if self.flags.clean_cache {
            let folder = self.access.plain(self.global.caches());
            draft.writes(&folder);
            draft.add(place, json!({
                "name": "clean the caches", "action": "buildrunner.clean_caches", "folder": folder,
            }));
        }
    }

    /// Those that every container gets.
    fn shared_variables(&self) -> Map {
        let text = |value: &Value| (!value.is_null()).then(|| python_text(value));
        self.variables.own.iter().map(|(name, value)| (name.clone(), text(value).into())).collect()
    }
}

impl Translator<'_> {
    /// The order of its parts is fixed, whatever the file's is.
    fn step(&mut self, Entry { name, place, value: step }: &Entry<Step>) -> Result<()> {
        if step.remote.is_none() && step.build.is_none() && step.run.is_none() {
            self.draft.warn(
                place,
                format!("`{name}` has no `build`, `run` or `remote`, so it does nothing"),
            );
        }
        let mut collections = Vec::new();
        if let Some(remote) = &step.remote {
            collections.extend(self.remote(name, remote)?);
        }
        let mut image = step.build.as_ref().map(|build| self.build_all(name, build)).transpose()?;
        if let Some(run) = &step.run {
            if step.build.as_ref().is_some_and(|build| !build.platforms.is_empty()) {
                return Err(run.container.place.error(
                    "a step with `platforms` cannot have `run`",
                    "`commit` the image, and run it in another step",
                ));
            }
            let built = step.build.as_ref().zip(image.as_ref().map(Image::reference));
            let is_tagged = !step.push.is_empty() || !step.commit.is_empty();
            let keeps_built =
                built.is_some() && !self.setting.uses_legacy_builder && run.post_build.is_none();
            if is_tagged && keeps_built {
                let why = "with `use-legacy-builder: false`, the tags go to the built image, \
                           without what `run` changes";
                self.draft.warn(place, why);
            }
            let ran = self.run(name, run, built, is_tagged && !keeps_built)?;
            collections.extend(ran.collection);
            image = ran.image.map(Image::Single).or(image);
        }
        self.publish(name, step, image.as_ref())?;
        self.upload(&step.pypi_push, &collections)
    }

    /// `asked` is the file's `pull`.
    fn pull<'a>(
        &self,
        asked: Option<bool>,
        images: impl IntoIterator<Item = &'a str>,
    ) -> &'static str {
        let is_own = |image| self.committed.contains(&publish::with_tag(image));
        let pulls = asked.unwrap_or_else(|| !images.into_iter().any(is_own));
        if pulls && !self.setting.flags.local_images { "always" } else { "missing" }
    }
}
