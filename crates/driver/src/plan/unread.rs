//! Finds values that no step reads: another tool's keys, misspelt keys, a `--set` of an unknown
//! key, and an included file's value that another included file replaces.

use std::cell::OnceCell;
use std::collections::HashSet;

use playbook_format::context::{Context, Setting};
use playbook_format::diagnostic::{Diagnostic, Diagnostics, did_you_mean};
use playbook_format::expression::paths_in;
use playbook_format::spec;
use playbook_format::spec::foreign;
use playbook_format::yaml::{Entry, Key, Node};
use playbook_protocol::{Failure, Fault};

use super::parameters::{deprecated_keys, is_misspelt, undeclared_keys};
use super::{Plan, Role, Step};
use crate::load::{ARGS, ClashPlace, Composition, ContextReads, StepKind};

/// How many keys are compared. Each key of an overlay is compared with each top-level key.
const MAX_OVERLAY_KEYS: usize = 200;

type KeyPath = Vec<String>;

/// What one step reads. Finding that out opens files, so the fields are filled on first use.
struct StepReader<'a> {
    step: &'a Step,
    references: OnceCell<Vec<KeyPath>>,
    code: OnceCell<ContextReads>,
}

impl StepReader<'_> {
    /// The paths that the step's own expressions refer to.
    fn references(&self) -> &[KeyPath] {
        self.references.get_or_init(|| {
            let spec = &self.step.loaded.spec;
            let mut paths = Vec::new();
            spec.when.iter().chain([&spec.written]).for_each(|node| paths_in(node, &mut paths));
            paths
        })
    }

    fn code(&self) -> &ContextReads {
        self.code.get_or_init(|| ContextReads::of(&self.step.loaded))
    }

    fn may_read(&self, key: &str) -> bool {
        self.references().iter().any(|path| path[0] == key) || self.code().may_read(key)
    }
}

/// The search for unread values in one playbook of a plan.
struct UnreadSearch<'a> {
    plan: &'a Plan,
    top: &'a Context,
    composition: &'a Composition,
    readers: Vec<StepReader<'a>>,
    /// The paths that expressions outside the steps refer to. Every step expands those expressions.
    shared: Vec<KeyPath>,
}

impl Plan {
    pub(super) fn check_unread(&self, problems: &mut Diagnostics) {
        let mut search = UnreadSearch::new(self, None);
        let files = self.overrides.file_entries().map(|entry| &entry.value);
        files
            .chain(self.overrides.settings().iter().map(Setting::value))
            .for_each(|value| paths_in(value, &mut search.shared));
        search.playbook(problems);
        search.args(problems);
        search.overlay(&self.overrides.file_entries().collect::<Vec<_>>(), problems);
        for setting in self.overrides.settings().iter().filter(|setting| !setting.is_forced) {
            problems.ok(search.setting(setting));
        }
    }
}

impl<'a> UnreadSearch<'a> {
    /// The search in the playbook that `includer` includes, or with `None` in the main playbook.
    fn new(plan: &'a Plan, includer: Option<&'a Step>) -> Self {
        let (top, composition) = match includer.and_then(Step::included) {
            Some(inner) => (&inner.top, &inner.file.composition),
            None => (&plan.top, &plan.composition),
        };
        let reader = |step| StepReader { step, references: OnceCell::new(), code: OnceCell::new() };
        let readers = plan.steps_of(includer).map(reader).collect();
        Self { plan, top, composition, readers, shared: composition.references.clone() }
    }

    fn playbook(&self, problems: &mut Diagnostics) {
        self.keys(problems);
        self.clashes(problems);
        self.overlay(&self.composition.profile_variables.iter().collect::<Vec<_>>(), problems);
        for reader in self.readers.iter().filter(|reader| reader.step.included().is_some()) {
            let inner = Self::new(self.plan, Some(reader.step));
            inner.playbook(problems);
            self.arguments(reader, &inner, problems);
        }
    }

    /// Reports each key of an including step that means nothing in its sub-workflow, `inner`.
    fn arguments(&self, includer: &StepReader, inner: &Self, problems: &mut Diagnostics) {
        let Some(file) = includer.step.included().map(|included| &included.file) else { return };
        for entry in file.parameters.entries() {
            let name = entry.name();
            let is_for_step =
                includer.step.defines(name) && (self.is_shared(name) || includer.may_read(name));
            if is_for_step || inner.top.get(&entry.identity()).is_some() || inner.reads(name) {
                continue;
            }
            let span = &entry.key.span;
            let message = format!("{} neither sets nor reads `{name}`", file.source.name);
            let foreign = foreign::if_unread(entry, true);
            problems.push(match did_you_mean(name, inner.top.entries().map(Entry::name)) {
                Some(suggestion) => Diagnostic::error(span, message).label(suggestion),
                None => {
                    foreign.unwrap_or_else(|| Diagnostic::warning(span, message).label("remove it"))
                }
            });
        }
    }

    /// Whether any expression or step of the playbook may read `key`.
    fn reads(&self, key: &str) -> bool {
        self.is_shared(key) || self.readers.iter().any(|reader| reader.may_read(key))
    }

    fn is_shared(&self, key: &str) -> bool {
        self.shared.iter().any(|path| path[0] == key)
    }

    fn keys(&self, problems: &mut Diagnostics) {
        for entry in &self.composition.loose {
            if let Some(error) =
                foreign::if_unread(entry, false).filter(|_| !self.reads(entry.name()))
            {
                problems.push(error);
            }
        }
        for (position, reader) in self.readers.iter().enumerate() {
            // `arguments` checks the keys of a step with `include`.
            if reader.step.included().is_some() {
                continue;
            }
            let written = &reader.step.loaded.spec.written;
            // The parameters of a built-in are not part of the context.
            let loose = written.entries().iter().filter(|entry| reader.step.defines(entry.name()));
            let suspects =
                loose.filter_map(|entry| Some((entry, foreign::if_unread(entry, true)?)));
            let axes = written.get("matrix").into_iter().flat_map(suspect_axes);
            for (entry, error) in suspects.chain(axes).chain(undeclared_keys(reader.step)) {
                // An anchor may bring the key to several steps, of which one reads it.
                let shares = |other: &&StepReader| {
                    let own = other.step.loaded.spec.written.entry(entry.name());
                    own.is_some_and(|own| own.key.span == entry.key.span)
                };
                let mut with_inner = self.readers[position..]
                    .iter()
                    .take_while(|inner| inner.step.index() < reader.step.end());
                let is_read = self.is_shared(entry.name())
                    || with_inner.any(|reader| reader.may_read(entry.name()))
                    || self.readers.iter().filter(shares).any(|other| other.may_read(entry.name()));
                if !is_read {
                    problems.push(error);
                }
            }
            // The action gets a deprecated key, so only an expression gives it another purpose.
            for (entry, error) in deprecated_keys(reader.step) {
                let is_named = reader.references().iter().any(|path| path[0] == entry.name());
                if !is_named && !self.is_shared(entry.name()) {
                    problems.push(error);
                }
            }
            self.keys_behind_transformers(reader, problems);
            // Each error costs a search of all steps, and no one reads more than a hundred.
            if problems.dropped() > 0 {
                break;
            }
        }
    }

    /// Warns of a misspelt parameter in a step with transformers, any of which might read the key.
    fn keys_behind_transformers(&self, reader: &StepReader, problems: &mut Diagnostics) {
        let step = reader.step;
        let schema = step.loaded.schema().filter(|_| !step.loaded.transformers.is_empty());
        let Some((_, schema)) = schema else { return };
        for (entry, error) in undeclared_keys(step) {
            let name = entry.name();
            let is_named = reader.references().iter().any(|path| path[0] == name);
            if is_misspelt(name, step, schema) && !is_named && !self.is_shared(name) {
                problems.push(Diagnostic { fault: None, ..error });
            }
        }
    }

    /// Warns if no step that runs can read the words after `--`.
    fn args(&self, problems: &mut Diagnostics) {
        if self.plan.policy.driver().args.is_empty() {
            return;
        }
        let hint = if self.plan.top.get(&Key::text(ARGS)).is_some() {
            "the playbook's own key `args` hides them"
        } else if self.reads_args() {
            return;
        } else {
            "a script takes them as `${{ args | words }}`"
        };
        let failure = Failure::invalid("no step that runs reads the words after `--`").hint(hint);
        problems.push(Diagnostic { fault: None, ..failure.into() });
    }

    fn reads_args(&self) -> bool {
        let reads = |reader: &StepReader<'a>| {
            reader.references().iter().any(|path| path[0] == ARGS)
                || reader.step.included().is_some()
                    && Self::new(self.plan, Some(reader.step)).reads_args()
        };
        self.is_shared(ARGS)
            || self.readers.iter().filter(|reader| reader.step.role == Role::Runs).any(reads)
    }

    fn clashes(&self, problems: &mut Diagnostics) {
        for clash in &self.composition.clashes {
            let name = clash.name();
            let is_context = clash.place == ClashPlace::Context;
            let is_affected = |reader: &&StepReader| {
                let spec = &reader.step.loaded.spec;
                clash.steps.contains(&spec.span)
                    && !clash.is_overridden_by(&spec.written)
                    && (!is_context
                        || !self.plan.overrides_for(reader.step).replaces(name)
                            && (self.is_shared(name) || reader.may_read(name)))
            };
            if let Some(reader) = self.readers.iter().find(is_affected) {
                problems.push(clash.error(reader.step.span()));
            }
        }
    }

    /// Reports a misspelt key in a `--vars` file or a profile, which would leave the old value in
    /// force.
    fn overlay(&self, entries: &[&Entry], problems: &mut Diagnostics) {
        let names: HashSet<_> = entries.iter().map(|entry| entry.name()).collect();
        let is_replaceable = |name: &&str| name.len() > 3 && !names.contains(name);
        for entry in entries.iter().take(MAX_OVERLAY_KEYS) {
            let name = entry.name();
            let top = self.top.entries().map(Entry::name);
            let is_one_typo = |other: &&str| strsim::osa_distance(name, other) == 1;
            let Some(meant) = top.take(MAX_OVERLAY_KEYS).filter(is_replaceable).find(is_one_typo)
            else {
                continue;
            };
            if !self.reads(name) && self.reads(meant) {
                let error = Diagnostic::error(&entry.key.span, format!("no step reads `{name}`"));
                problems.push(error.label(format!("did you mean `{meant}`?")));
            }
        }
    }

    /// Fails if a `--set` names a key that is probably misspelt, or that no step reads.
    fn setting(&self, setting: &Setting) -> Result<(), Failure> {
        let defined = self.defined();
        // `Overrides::check_names` has a better message for a reserved key.
        if spec::is_reserved(setting.name())
            && defined.iter().all(|entry| entry.name() != setting.name())
        {
            return Ok(());
        }
        let references =
            || self.shared.iter().chain(self.readers.iter().flat_map(StepReader::references));
        let mut siblings: Vec<&Entry> = defined.iter().collect();
        for (depth, key) in setting.path.iter().enumerate() {
            let parent = &setting.path[..depth];
            let own = &setting.path[..=depth];
            let values: Vec<_> = siblings
                .iter()
                .filter(|entry| entry.name() == key)
                .map(|entry| &entry.value)
                .collect();
            if !values.is_empty() && values.iter().all(|value| value.is_map()) {
                siblings = values.into_iter().flat_map(Node::entries).collect();
                continue;
            }
            let is_named = references().any(|path| path.starts_with(own))
                || depth == 0 && self.readers.iter().any(|reader| reader.code().names(key));
            if is_named && depth + 1 < setting.path.len() && values.is_empty() {
                siblings.clear();
                continue;
            } else if is_named || !values.is_empty() {
                return Ok(());
            }
            let named = references()
                .filter(|path| path.starts_with(parent))
                .filter_map(|path| path.get(depth));
            let schemas = self.readers.iter().filter_map(|reader| reader.step.loaded.schema());
            let declared = schemas.filter(|_| depth == 0).flat_map(|(_, schema)| schema.keys());
            let known = siblings.iter().map(|entry| entry.name()).chain(named.map(String::as_str));
            let known = known.chain(declared);
            // Any two names of one or two letters are a typo apart.
            let suggestion = did_you_mean(
                key,
                known.filter(|name| name.len() > 2 || key.len() > 2 || is_anagram(name, key)),
            );
            let is_passed_whole = depth > 0 && references().any(|path| parent.starts_with(path));
            let may_be_read = is_passed_whole
                || self
                    .readers
                    .iter()
                    .any(|reader| is_call(reader.step) || reader.code().may_read(setting.name()));
            let own = own.join(".");
            let why = if suggestion.is_some() {
                "is not a key of this playbook"
            } else {
                "is read by no step"
            };
            let mut failure =
                Failure::new(Fault::Usage, format!("--set changes `{own}`, which {why}"));
            let is_mistake = suggestion.is_some() || !may_be_read;
            failure.hints.extend(suggestion);
            let forced =
                format!("to add it anyway, write `--set +{}=VALUE`", setting.path.join("."));
            return if is_mistake { Err(failure.hint(forced)) } else { Ok(()) };
        }
        Ok(())
    }

    /// Every context entry that the files define, with an entry for each value of each axis.
    fn defined(&self) -> Vec<Entry> {
        let plan = self.plan;
        let mut entries: Vec<_> = plan
            .top
            .entries()
            .chain(&plan.composition.profile_variables)
            .chain(plan.overrides.file_entries())
            .cloned()
            .collect();
        for step in plan.steps_of(None) {
            let spec = &step.loaded.spec;
            entries.extend(step.context.entries().cloned());
            entries.extend(
                spec.settings
                    .container_context(step.options().node.get("docker").unwrap_or(&spec.written)),
            );
            let fork =
                ["grid", "resource"].into_iter().filter(|_| step.is_fork()).filter_map(|key| {
                    spec.written.get(key).or_else(|| Some(&plan.top.get(&Key::text(key))?.value))
                });
            let axes =
                spec.matrix.iter().chain(fork.flat_map(Node::one_or_many)).flat_map(Node::entries);
            for Entry { key, value } in axes {
                entries.extend(
                    value
                        .one_or_many()
                        .iter()
                        .map(|value| Entry { key: key.clone(), value: value.clone() }),
                );
            }
        }
        entries
    }
}

/// Whether `step` calls a function or a plugin's action, which may read any key.
fn is_call(step: &Step) -> bool {
    matches!(step.loaded.kind, StepKind::Call(_))
}

fn is_anagram(left: &str, right: &str) -> bool {
    left.chars().rev().eq(right.chars()) || left.eq_ignore_ascii_case(right)
}

/// Finds an `include` or `exclude` axis whose items are mappings. Unless the step reads the axis,
/// the author meant the feature of GitHub Actions.
fn suspect_axes(matrix: &Node) -> impl Iterator<Item = (&Entry, Diagnostic)> {
    let excludes = !matches!(spec::exclusions(matrix), Ok(None));
    let advice = [
        (
            "include",
            "make one axis whose items are mappings, or list what to leave out under `exclude`",
        ),
        ("exclude", "each key of its items must be another axis"),
    ];
    advice.into_iter().filter_map(move |(name, fix)| {
        let entry =
            matrix.entry(name).filter(|entry| entry.value.items().iter().any(Node::is_map))?;
        let error = Diagnostic::error(
            &entry.key.span,
            format!("`{name}` would be one more axis here, and nothing reads it"),
        );
        (name == "include" || !excludes).then(|| (entry, error.label(fix)))
    })
}
