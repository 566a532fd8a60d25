//! Translates the steps of a build file to the steps of a playbook.

mod artifacts;
mod build;
mod builder;
mod buildx;
mod container;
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

use self::builder::PlaybookBuilder;
use self::publish::{Image, Pushes};
pub use self::pypi::PYPIRC;
use self::run::Built;
use crate::access::Access;
use crate::actions::LOG;
use crate::config::{Entry, File, Global, Step, suggestion};
use crate::flags::Flags;
use crate::identity::{Identity, Variables};
use crate::jinja::python_text;

/// Everything besides the build file that the translation depends on.
pub struct BuildInputs<'a> {
    pub access: &'a Access,
    pub flags: &'a Flags,
    pub global: &'a Global,
    pub identity: &'a Identity,
    pub variables: &'a Variables,
    pub pypirc: Option<&'a str>,
    pub uses_legacy_builder: bool,
}

struct Translator<'a> {
    inputs: &'a BuildInputs<'a>,
    builder: PlaybookBuilder,
    /// The results folder.
    results: String,
    /// The patterns of the files that copies of the source leave out.
    ignored: Vec<String>,
    /// The names, with tags, that earlier steps give to images.
    committed: Vec<String>,
    pushes: Pushes,
    /// Whether an earlier step may write to the source, through a writable mount in `files`.
    changes_source: bool,
}

pub fn translate(file: &File, inputs: &BuildInputs, mut warnings: Vec<String>) -> Result<Imported> {
    let BuildInputs { access, flags, .. } = inputs;
    let steps = selected_steps(file, &flags.steps)?;
    let results = access.playbook_path(flags.results.as_deref().unwrap_or("buildrunner.results"));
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

    let mut builder = PlaybookBuilder::new(warnings);
    inputs.prepare(&mut builder, &file.place, &results, &steps);
    let mut translator = Translator {
        inputs,
        builder,
        results,
        ignored,
        committed: Vec::new(),
        pushes: Pushes::default(),
        changes_source: false,
    };
    for step in steps {
        translator.step(step)?;
    }
    let Translator { mut builder, pushes, .. } = translator;
    pushes.add_to(&mut builder);
    Ok(builder.finish(inputs.shared_variables()))
}

/// Returns the steps that `--steps` selects, without their dependencies, or else all steps.
fn selected_steps<'a>(file: &'a File, wanted: &[String]) -> Result<Vec<&'a Entry<Step>>> {
    if let Some(unknown) = wanted.iter().find(|name| file.steps.get(name).is_none()) {
        return Err(Error::new(format!("`{unknown}` of --steps is no step"))
            .hint(suggestion(unknown, &file.steps.names())));
    }
    let is_invalid = |name: &str| name.contains('/') || ["", ".", ".."].contains(&name);
    if let Some(step) = file.steps.iter().find(|step| is_invalid(&step.name)) {
        return Err(step.place.error(
            format!("`{}` cannot name a step's folder of results", step.name),
            "rename the step",
        ));
    }
    Ok(file.steps.iter().filter(|step| wanted.is_empty() || wanted.contains(&step.name)).collect())
}

impl BuildInputs<'_> {
    /// Adds the steps that come before the file's own.
    fn prepare(
        &self,
        builder: &mut PlaybookBuilder,
        place: &Place,
        results: &str,
        steps: &[&Entry<Step>],
    ) {
        let folders: Vec<_> = steps.iter().map(|step| &step.name).collect();
        builder.grant_write(results);
        builder.add(
            place,
            json!({
                "name": "prepare the results", "action": "buildrunner.prepare",
                "results": results, "folders": folders, "keep": self.flags.keep_step_artifacts,
            }),
        );
        builder.add(
            place,
            json!({
                "name": "start the log", "action": "sys_log", "path": format!("{results}/{LOG}"),
                "color": self.flags.no_color.then_some(false),
                "timestamps": self.flags.no_timestamps.then_some(false),
            }),
        );
        if self.flags.clean_cache {
            let folder = self.access.playbook_path(self.global.caches());
            builder.grant_write(&folder);
            builder.add(place, json!({
                "name": "clean the caches", "action": "buildrunner.clean_caches", "folder": folder,
            }));
        }
    }

    /// Returns the variables that every container gets.
    fn shared_variables(&self) -> Map {
        let text = |value: &Value| (!value.is_null()).then(|| python_text(value));
        self.variables.own.iter().map(|(name, value)| (name.clone(), text(value).into())).collect()
    }
}

impl Translator<'_> {
    /// Translates one step. The parts run in a fixed order, whatever their order in the file.
    fn step(&mut self, Entry { name, place, value: step }: &Entry<Step>) -> Result<()> {
        if step.remote.is_none() && step.build.is_none() && step.run.is_none() {
            self.builder.warn(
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
            let built = step.build.as_ref().zip(image.as_ref());
            let built = built.map(|(build, image)| Built { build, image: image.reference() });
            let is_tagged = !step.push.is_empty() || !step.commit.is_empty();
            let keeps_built =
                built.is_some() && !self.inputs.uses_legacy_builder && run.post_build.is_none();
            if is_tagged && keeps_built {
                let why = "with `use-legacy-builder: false`, the tags go to the built image, \
                           without what `run` changes";
                self.builder.warn(place, why);
            }
            let output = self.run(name, run, built, is_tagged && !keeps_built)?;
            collections.extend(output.collection);
            image = output.image.map(Image::Single).or(image);
        }
        self.publish(name, step, image.as_ref())?;
        self.upload(&step.pypi_push, &collections)
    }

    /// Returns the pull policy for `images`. `asked` is the file's `pull`. By default, images are
    /// pulled unless an earlier step has committed one of them.
    fn pull<'a>(
        &self,
        asked: Option<bool>,
        images: impl IntoIterator<Item = &'a str>,
    ) -> &'static str {
        let is_own = |image| self.committed.contains(&publish::with_tag(image));
        let pulls = asked.unwrap_or_else(|| !images.into_iter().any(is_own));
        if pulls && !self.inputs.flags.local_images { "always" } else { "missing" }
    }
}
