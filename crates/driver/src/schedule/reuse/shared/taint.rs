//! Follows secrets from step to step. A step may encode a secret into a file or a result, where no
//! search would find it, so all that is made from those stays out of the cache too.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use playbook_format::paths::{locate, resolve};
use playbook_format::spec::StepOptions;
use playbook_format::yaml::Node;
use playbook_protocol::{Action, Job};

use super::scope::{Rule, Scope};
use crate::plan::{Plan, Role, Step};
use crate::reuse::Patterns;
use crate::schedule::reuse::inputs::Inputs;
use crate::schedule::reuse::lineage::name_of;

/// The steps of a run that may have handled a secret, and the files that those may have written.
#[derive(Default)]
pub struct Taints {
    /// By the step's index.
    steps: BTreeMap<usize, Carrier>,
    /// The globs of the files, each with its step's index, by the resolved path before the
    /// wildcard.
    outputs: HashMap<PathBuf, Vec<(Rule, usize)>>,
}

/// Where a step may have left a secret, beside its result.
#[derive(Clone, Copy, Default)]
struct Carrier {
    in_declared_files: bool,
    in_any_file: bool,
    in_image: bool,
}

/// How a secret may reach a task. A number is the index of the step that passes the secret on.
#[derive(Clone, Copy)]
pub enum Taint {
    Given,
    From(usize),
    After(usize),
}

impl Taint {
    pub fn describe(self, plan: &Plan) -> String {
        let name = |index: usize| name_of(&plan.steps[index]);
        match self {
            Self::Given => "it is given a secret".into(),
            Self::From(index) => {
                format!("it depends on {}, which may pass on a secret", name(index))
            }
            Self::After(index) => format!(
                "it follows {}, which may write a secret to any file; \
                list that step's files under `generates`, or write `generates: []`",
                name(index)
            ),
        }
    }
}

impl Taints {
    /// Starts with the steps that may not run now, whose files an earlier run may have left. Only
    /// their text can tell about those.
    pub fn before_run(plan: &Plan) -> Self {
        let mut foreseen = Self::default();
        let mut taints = Self::default();
        let secret_files = plan.withheld_files();
        for step in plan.steps.iter().filter(|step| !step.is_group()) {
            let sources = written_scope(step, "sources");
            let reads = |path: &PathBuf| {
                let meets =
                    |rule: &Rule| rule.matches(path) || resolve(&rule.fixed).starts_with(path);
                sources.included.iter().any(meets)
            };
            let may_hold = |(rule, _): &(Rule, usize)| {
                sources.included.iter().any(|source| {
                    rule.fixed.starts_with(&source.fixed) || rule.matches(&source.fixed)
                })
            };
            let is_tainted = plan.names_secret(step)
                || secret_files.iter().any(reads)
                || foreseen.outputs.values().flatten().any(may_hold)
                || foreseen.by_dependency(plan, step, step.options()).is_some();
            if !is_tainted {
                continue;
            }
            let note = |taints: &mut Self| {
                let carrier = Carrier::of(plan, step, step.options());
                let in_any_file = carrier.in_any_file || step.edits_file();
                taints.add(
                    step,
                    Carrier { in_any_file, ..carrier },
                    written_scope(step, "generates"),
                );
            };
            note(&mut foreseen);
            let may_be_skipped = |step: &Step| step.role != Role::Runs || step.has_condition();
            if step.sets_state() || plan.with_groups(step).any(may_be_skipped) {
                note(&mut taints);
            }
        }
        taints
    }

    /// How a secret that an earlier task has handled may reach this one.
    pub fn find(
        &self,
        plan: &Plan,
        step: &Step,
        options: &StepOptions,
        inputs: &Inputs,
    ) -> Option<Taint> {
        self.by_dependency(plan, step, options).or_else(|| {
            if self.outputs.is_empty() {
                return None;
            }
            let code = inputs.code.files.keys().map(|path| inputs.location.name_in_run(path));
            let mut files = inputs.sources.paths.iter().cloned().chain(code);
            files.find_map(|path| self.maker_of(&resolve(&path))).map(Taint::From)
        })
    }

    /// Notes that a secret reaches the task of `job`.
    pub fn note(&mut self, plan: &Plan, step: &Step, options: &StepOptions, job: &Job) {
        let mut included = options.generates.clone();
        included.extend(job.keep.artifacts.iter().map(|artifacts| artifacts.folder.clone()));
        if let Action::File(edit) = &job.action {
            let cwd = locate(step.folder(), options.cwd.as_deref().unwrap_or("."));
            included.push(locate(&cwd, &edit.path).to_string_lossy().into());
        }
        self.add(step, Carrier::of(plan, step, options), scope(step, included));
    }

    fn add(&mut self, step: &Step, carrier: Carrier, outputs: Scope) {
        let known = self.steps.entry(step.index()).or_default();
        known.in_declared_files |= !outputs.included.is_empty();
        known.in_any_file |= carrier.in_any_file;
        known.in_image |= carrier.in_image;
        for rule in outputs.included {
            let rules = self.outputs.entry(resolve(&rule.fixed)).or_default();
            if !rules.iter().any(|(other, _)| other.glob == rule.glob) {
                rules.push((rule, step.index()));
            }
        }
    }

    fn by_dependency(&self, plan: &Plan, step: &Step, options: &StepOptions) -> Option<Taint> {
        if self.steps.is_empty() {
            return None;
        }
        let results = plan.results_used_by(step);
        let needed = plan.named_dependencies(step);
        let may_read_any_file = options.node.get("sources").is_none();
        let uses_image = plan.container(step, options).is_some() || step.works_on_engine();
        self.steps.iter().find_map(|(&index, carrier)| {
            let mut groups = plan.with_groups(&plan.steps[index]).map(Step::index);
            let follows = || plan.waits_for(step.index(), index);
            let is_dependency = groups.any(|other| {
                results.contains(&other) || carrier.in_declared_files && needed.contains(&other)
            });
            let may_use =
                carrier.in_declared_files && may_read_any_file || carrier.in_image && uses_image;
            if is_dependency || may_use && follows() {
                Some(Taint::From(index))
            } else {
                (carrier.in_any_file && follows()).then_some(Taint::After(index))
            }
        })
    }

    /// The index of the step that may have written a secret to the resolved `path`.
    fn maker_of(&self, path: &Path) -> Option<usize> {
        path.ancestors().find_map(|above| {
            let below = path.strip_prefix(above).ok()?;
            let mut rules = self.outputs.get(above)?.iter();
            Some(rules.find(|(rule, _)| rule.matches(&rule.fixed.join(below)))?.1)
        })
    }
}

impl Carrier {
    fn of(plan: &Plan, step: &Step, options: &StepOptions) -> Self {
        Self {
            in_declared_files: false,
            in_any_file: plan.may_write_undeclared(step, options),
            in_image: options.keep.commit.is_some()
                || matches!(step.action(), Some("sys_build" | "sys_commit")),
        }
    }
}

fn scope(step: &Step, included: Vec<String>) -> Scope {
    Scope::of(&Patterns { folder: step.folder().into(), included, ..Patterns::default() })
}

/// What the globs under `key` may match, whatever the values of their expressions are.
fn written_scope(step: &Step, key: &str) -> Scope {
    let globs = step.options().node.get(key).into_iter().flat_map(Node::texts);
    let widen = |glob: &str| match glob.split_once("${{") {
        Some((start, _)) => format!("{}*", start.trim_end_matches('*')),
        None => glob.into(),
    };
    let mut included: Vec<_> = globs.filter(|glob| !glob.starts_with('!')).map(widen).collect();
    if key == "generates" && step.options().node.get("artifacts").is_some() {
        let artifacts = step.options().node.get("artifacts");
        let chosen = artifacts.and_then(|artifacts| artifacts.get_text("to"));
        let usual = || resolve("artifacts".as_ref()).join(&step.artifacts_name);
        included.push(chosen.map_or_else(|| usual().to_string_lossy().into(), widen));
    }
    scope(step, included)
}
