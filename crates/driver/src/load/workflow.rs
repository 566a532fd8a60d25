//! Reads the tree of a playbook and its sub-workflows, before any plugin or function is loaded.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_format::context::{Context, Overrides};
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Source, Span};
use playbook_format::paths::{between, resolve};
use playbook_format::spec::{
    Address, Inclusion, MAX_STEPS, Playbook, PlaybookSource, PluginDeclaration, foreign,
};
use playbook_format::yaml::Node;
use playbook_format::{spec, yaml};
use playbook_protocol::Fault;
use playbook_system::bounded;

use super::arguments::{Arguments, Parameters};
use super::compose::read_included;
use super::remote_playbooks::RemotePlaybooks;
use super::{BeforeTheRun, Composer, Composition, Scope};
use crate::policy::Policy;

/// The playbook that a folder stands for.
const FILE_OF_FOLDER: &str = "playbook.yml";
const MAX_DEPTH: usize = 32;
/// The limit on the groups and sub-workflows around a step. Each of them takes stack when it runs.
const MAX_NESTING: usize = 128;
const MAX_INCLUSIONS: usize = 10_000;
/// The limit on the text of all sub-workflows, in which a file counts each time that it is used.
const MAX_BYTES: usize = 256 << 20;

/// A playbook, with the playbooks that its steps include.
pub struct Workflow {
    pub(super) playbook: Playbook,
    /// See `LoadedStep::folder`.
    pub(super) folder: PathBuf,
    /// The sub-workflows, by the index of the step that includes each.
    pub(super) included: BTreeMap<usize, (SubWorkflowFile, Workflow)>,
}

/// Where a sub-workflow comes from, and what its step passes.
pub struct SubWorkflowFile {
    /// The playbook's path from its own folder, or its address.
    pub name: String,
    pub is_remote: bool,
    pub source: Arc<Source>,
    pub parameters: Parameters,
    /// What is known of the arguments before the run.
    pub early: Arguments,
    pub composition: Composition,
}

/// A playbook whose steps are being searched for `include`.
struct Holder<'a> {
    parent: Option<&'a Holder<'a>>,
    /// How many groups and sub-workflows are around the playbook's own steps.
    nesting: usize,
    /// The file's resolved path, or its address.
    identity: PathBuf,
    /// The line that includes the playbook, or the start of the main one.
    span: &'a Span,
    address: Option<&'a Address>,
    folder: PathBuf,
    overrides: &'a Overrides,
    arguments: Option<&'a Arguments>,
}

struct Reader<'a, 'r> {
    policy: &'a Policy,
    remote: &'a mut RemotePlaybooks<'r>,
    problems: &'a mut Diagnostics,
    inclusions: usize,
    steps: usize,
    bytes: usize,
    /// Whether a limit has been passed, so that no more files are read.
    is_stopped: bool,
}

impl Workflow {
    /// Reads the composed playbook `root`, and each playbook that it includes in a step.
    pub async fn read(
        root: &Node,
        overrides: &Overrides,
        policy: &Policy,
        remote: &mut RemotePlaybooks<'_>,
        problems: &mut Diagnostics,
    ) -> Self {
        let playbook = Playbook::read(root, problems);
        let steps = playbook.steps.len();
        let mut reader =
            Reader { policy, remote, problems, inclusions: 0, steps, bytes: 0, is_stopped: false };
        let holder = Holder {
            parent: None,
            nesting: 0,
            identity: resolve(root.span.source.name.as_ref()),
            span: &root.span,
            address: None,
            folder: PathBuf::new(),
            overrides,
            arguments: None,
        };
        reader.workflow(playbook, &holder).await
    }

    /// The plugins that this playbook and all its sub-workflows declare.
    pub fn plugins(&self) -> Vec<&PluginDeclaration> {
        let inner = self.included.values().flat_map(|(_, workflow)| workflow.plugins());
        self.playbook.plugins.iter().chain(inner).collect()
    }
}

impl Reader<'_, '_> {
    async fn workflow(&mut self, mut playbook: Playbook, holder: &Holder<'_>) -> Workflow {
        let mut included = BTreeMap::new();
        for index in 0..playbook.steps.len() {
            self.check_nesting(&playbook, index, holder);
            // A value of another type has been reported already.
            let node = playbook.steps[index].written.get("include").filter(|node| !node.is_list());
            let inclusion = node.map(|node| Inclusion::read(node, holder.address));
            if let Some(inclusion) = inclusion.and_then(|read| self.problems.ok(read))
                && !self.is_stopped
            {
                let parameters = Parameters::take_from(&mut playbook.steps[index]);
                let read = self.sub_workflow(&inclusion, parameters, (&playbook, index), holder);
                included.extend(Box::pin(read).await.map(|read| (index, read)));
            }
        }
        Workflow { playbook, folder: holder.folder.clone(), included }
    }

    /// Reads the playbook that the step `index` of `outer` includes.
    async fn sub_workflow(
        &mut self,
        inclusion: &Inclusion,
        parameters: Parameters,
        (outer, index): (&Playbook, usize),
        holder: &Holder<'_>,
    ) -> Option<(SubWorkflowFile, Workflow)> {
        let span = &inclusion.span;
        let (source, name, identity, folder) = match &inclusion.source {
            PlaybookSource::File(path) => {
                // A path that is missing now may come back as a file or as a folder.
                for candidate in [path, &path.join(FILE_OF_FOLDER)] {
                    self.policy.driver().watchlist.add_file(candidate);
                }
                let path = playbook_at(&self.policy.driver().relocation.copy_of(path));
                let refused = |error: io::Error| Diagnostic::error(span, error.to_string());
                self.problems.ok(bounded::refuse_pipe(&path).map_err(refused))?;
                let source = self.problems.ok(read_included(&path, span, self.policy.driver()))?;
                let folder = between(&resolve(".".as_ref()), &resolve(&source.folder));
                (source, path.file_name()?.to_string_lossy().into(), resolve(&path), folder)
            }
            PlaybookSource::Remote(address) => {
                let id = outer.steps[index].id.as_ref().map(|(id, _)| id.as_str());
                let read = self.remote.read(inclusion, address, id, self.policy, self.problems);
                let (bytes, name) = (read.await?, address.to_string());
                let text = self.problems.ok(yaml::decode(name.as_ref(), bytes))?.text.clone();
                let source = Source::remote(name.clone(), &holder.folder, text);
                (source, name.clone(), name.into(), holder.folder.clone())
            }
        };
        self.problems.ok(holder.check_for_cycle(&identity, &source.name, span))?;
        self.inclusions += 1;
        self.bytes += source.text.len();
        self.check_limits(holder, span)?;

        let parameters = parameters.in_folder(&folder);
        let early = self.early_arguments(&parameters, (outer, index), holder).await?;
        let overrides = Overrides::default();
        let (root, composition) = self.compose(&source, inclusion, &overrides, &early).await?;
        let playbook = Playbook::read_under(&root, &parameters.defaults, self.problems);
        self.steps += playbook.steps.len();
        self.check_limits(holder, span)?;
        let holder = Holder {
            parent: Some(holder),
            nesting: holder.nesting_of(outer, index) + 1,
            identity,
            span,
            address: inclusion.address(),
            folder,
            overrides: &overrides,
            arguments: Some(&early),
        };
        let workflow = self.workflow(playbook, &holder).await;
        let is_remote = inclusion.address().is_some();
        Some((
            SubWorkflowFile { name, is_remote, source, parameters, early, composition },
            workflow,
        ))
    }

    async fn compose(
        &mut self,
        source: &Arc<Source>,
        inclusion: &Inclusion,
        overrides: &Overrides,
        early: &Arguments,
    ) -> Option<(Node, Composition)> {
        let root = yaml::parse_typed(source, self.problems)?;
        self.problems.ok(foreign::file(&root).map_or(Ok(()), Err))?;
        if inclusion.address().is_some() {
            self.problems.ok(Inclusion::check_remote(&root))?;
        }
        let mut problems = Diagnostics::default();
        let composer = Composer::new(self.policy.driver(), overrides, &mut problems).given(early);
        let (root, composition) = composer.compose(&root, &inclusion.profiles).await;
        for problem in problems.in_file_order().into_iter().cloned() {
            // A profile that is missing is a mistake of the step, and not of the command line.
            self.problems.push(match problem.fault {
                Some(Fault::Usage) => problem.fault(Fault::Invalid).at(&inclusion.span),
                _ => problem,
            });
        }
        // What stands in for such a value would only cause more errors.
        (!composition.lacks_early_value).then_some((root, composition))
    }

    /// Evaluates the arguments as far as possible before the run, for the sub-workflow's early keys.
    async fn early_arguments(
        &self,
        parameters: &Parameters,
        (outer, index): (&Playbook, usize),
        holder: &Holder<'_>,
    ) -> Option<Arguments> {
        let driver = self.policy.driver();
        let step = &outer.steps[index];
        let around: Vec<_> =
            std::iter::successors(Some(step), |step| Some(&outer.steps[step.group?])).collect();
        let mut context = Context::default();
        context.push_own(&outer.context);
        holder.arguments.iter().for_each(|arguments| context.push(&arguments.values));
        around.iter().rev().for_each(|step| context.push_own(&step.context));
        // The check reports an invalid `--set` later, for the step that it affects.
        let _ = holder.overrides.apply(&mut context, &[], &|name| driver.run.var(name));
        let all_axes = around.iter().flat_map(|step| axes(step));
        context.remove(&all_axes.map(|axis| axis.name().into()).collect::<Vec<_>>());
        let scope =
            Scope { arguments: holder.arguments, ..Scope::new(driver, &context, &BeforeTheRun) };
        let bound = scope.resolve(|expander| {
            expander.lenient = true;
            parameters.bind(axes(step), &context, expander)
        });
        bound.await.ok()
    }

    fn check_nesting(&mut self, playbook: &Playbook, index: usize, holder: &Holder) {
        if !self.is_stopped && holder.nesting_of(playbook, index) > MAX_NESTING {
            let message = format!(
                "the groups and sub-workflows around this step are past the limit of {MAX_NESTING}"
            );
            let error = Diagnostic::error(&playbook.steps[index].span, message);
            self.problems.push(error.help("move some steps out of their groups"));
            self.is_stopped = true;
        }
    }

    fn check_limits(&mut self, holder: &Holder, span: &Span) -> Option<()> {
        let limits = [
            (holder.chain().count() > MAX_DEPTH, format!("{MAX_DEPTH} sub-workflows deep")),
            (self.inclusions > MAX_INCLUSIONS, format!("{MAX_INCLUSIONS} sub-workflows")),
            (self.steps > MAX_STEPS, format!("{MAX_STEPS} steps")),
            (self.bytes > MAX_BYTES, format!("{} MiB of sub-workflows", MAX_BYTES >> 20)),
        ];
        let Some((_, limit)) = limits.into_iter().find(|(is_past, _)| *is_past) else {
            return Some(());
        };
        let message = format!("with this `include`, the run is past the limit of {limit}");
        let error = Diagnostic::error(span, message);
        self.problems.push(error.help("to use one playbook many times, give its step a `matrix`"));
        self.is_stopped = true;
        None
    }
}

impl Holder<'_> {
    /// How many groups and sub-workflows are around the step `index` of this holder's `playbook`.
    fn nesting_of(&self, playbook: &Playbook, index: usize) -> usize {
        let group_of = |index: &usize| playbook.steps[*index].group;
        self.nesting + std::iter::successors(group_of(&index), group_of).count()
    }

    /// This playbook, and then those that include it.
    fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |holder| holder.parent)
    }

    fn check_for_cycle(&self, identity: &Path, name: &str, span: &Span) -> Result<(), Diagnostic> {
        let Some(distance) = self.chain().position(|holder| holder.identity == identity) else {
            return Ok(());
        };
        let lines = [span].into_iter().chain(self.chain().take(distance).map(|holder| holder.span));
        let mut lines: Vec<_> = lines.map(ToString::to_string).collect();
        lines.reverse();
        Err(Diagnostic::error(span, format!("{name} includes itself, in a cycle"))
            .label("remove it")
            .help(format!("by way of {}", lines.join(", "))))
    }
}

/// The file that a step's `include` means by `path`.
pub(super) fn playbook_at(path: &Path) -> PathBuf {
    if path.is_dir() { path.join(FILE_OF_FOLDER) } else { path.into() }
}

fn axes(step: &spec::StepSpec) -> &[yaml::Entry] {
    step.matrix.as_ref().map_or(&[], Node::entries)
}
