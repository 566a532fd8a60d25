//! Merges a playbook, its includes and its profiles into one tree, and expands the early keys: the
//! keys that decide which steps and plugins the run has.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_format::context::{Context, Overrides};
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Source, Span, did_you_mean, one_of};
use playbook_format::expression::Unresolved;
use playbook_format::paths::{expand_home, resolve};
use playbook_format::spec::{Playbook, dollars, indentation, overlay};
use playbook_format::yaml::{Entry, Node};
use playbook_format::{expression, spec, yaml};
use playbook_protocol::{Failure, Fault};

use super::arguments::{Arguments, not_known_yet, without_forwarded};
use super::clashes::Clash;
use super::private_paths::{self, PrivatePath};
use super::scope::{BeforeTheRun, Scope};
use crate::DriverContext;

const MAX_DEPTH: usize = 64;

const EARLY_AT_TOP: [&str; 5] = ["whitelist", "transform", "plugins", "secrets", "include"];
const EARLY_IN_STEP: [&str; 7] =
    ["whitelist", "transform", "include", "id", "action", "needs", "tags"];

/// Builds the single tree of a playbook from its files.
pub struct Composer<'a> {
    driver: &'a DriverContext,
    overrides: &'a Overrides,
    /// For a sub-workflow, what its step passes.
    arguments: Option<&'a Arguments>,
    problems: &'a mut Diagnostics,
    /// The files included so far. A file that two others include is merged once.
    seen: HashSet<PathBuf>,
    /// The files as they were before any was merged.
    files: Vec<Node>,
    composition: Composition,
}

/// What the merged tree no longer shows, for the search for keys that nothing reads and for the
/// history.
#[derive(Default)]
pub struct Composition {
    /// The paths that expressions refer to outside the steps, or in early keys.
    pub references: Vec<Vec<String>>,
    /// The top level's own keys, without those under `vars`.
    pub loose: Vec<Entry>,
    /// The variables of all profiles, whether selected or not.
    pub profile_variables: Vec<Entry>,
    /// The names of the variables that the selected profiles set.
    pub set_by_profiles: Vec<String>,
    pub clashes: Vec<Clash>,
    pub private_paths: HashSet<PrivatePath>,
    /// Whether an early key has no value, and an error has been reported for that.
    pub lacks_early_value: bool,
}

/// A file in a chain of includes.
struct Inclusion {
    path: PathBuf,
    /// The line that includes the file.
    span: Span,
}

impl<'a> Composer<'a> {
    pub fn new(
        driver: &'a DriverContext,
        overrides: &'a Overrides,
        problems: &'a mut Diagnostics,
    ) -> Self {
        Self {
            driver,
            overrides,
            arguments: None,
            problems,
            seen: HashSet::new(),
            files: Vec::new(),
            composition: Composition::default(),
        }
    }

    /// Composes a sub-workflow, whose top-level values `arguments` override.
    pub(super) fn given(self, arguments: &'a Arguments) -> Self {
        Self { arguments: Some(arguments), ..self }
    }

    pub async fn compose(mut self, root: &Node, profiles: &[String]) -> (Node, Composition) {
        let path = resolve(root.span.source.name.as_ref());
        let own = Inclusion { path, span: root.span.clone() };
        let mut root = self.with_includes(root, &mut vec![own]).await;
        for profile in root.get_entries("profiles") {
            self.check_profile(&root, profile);
        }
        for name in profiles {
            match root.get("profiles").and_then(|profiles| profiles.child(name)) {
                Some(profile) if profile.is_map() => {
                    let own = context_of(profile, &Context::default());
                    let names = own.entries().map(|entry| entry.name().to_owned());
                    self.composition.set_by_profiles.extend(names);
                    root = overlay::profile(&root, profile);
                }
                Some(_) => {}
                None => self.problems.push(no_profile(name, &root)),
            }
        }
        dollars::check(&root, self.problems);
        let composition = &mut self.composition;
        let folder = self.arguments.map_or(Path::new(""), |arguments| &arguments.folder);
        composition.private_paths =
            private_paths::find(&self.files, &root, folder, self.overrides, &self.driver.run);
        composition.clashes.retain(|clash| clash.persists_in(&root));
        composition.loose = root.entries().to_vec();
        for profile in root.get_entries("profiles") {
            composition
                .profile_variables
                .extend(context_of(&profile.value, &Context::default()).entries().cloned());
        }
        expression::paths_in(
            &root.without(&["steps", "finally", "hooks"]),
            &mut composition.references,
        );
        self.withhold_secrets(&root);
        let root = self.fill_early_keys(root).await;
        // A secret's variable may have been named by an expression.
        self.withhold_secrets(&root);
        (root, self.composition)
    }

    fn top_context(&self, file: &Node) -> Context {
        let mut context = context_of(file, &Context::default());
        self.arguments.iter().for_each(|arguments| context.push(&arguments.values));
        context
    }

    /// Keeps the variables of the secrets of `file` from programs such as git, which an expression
    /// can start long before the run reads its secrets, and from the errors of loading.
    fn withhold_secrets(&self, file: &Node) {
        for secret in file.get_entries("secrets") {
            if let Some(name) = secret.value.get_text("env") {
                self.driver.run.withhold_from_commands(name);
                self.driver.run.mask().add(&self.driver.run.var(name).unwrap_or_default());
            }
        }
    }

    /// Returns `file` merged over its includes. `chain` lists the files that led to `file`.
    async fn with_includes(&mut self, file: &Node, chain: &mut Vec<Inclusion>) -> Node {
        indentation::check(file, self.problems);
        self.withhold_secrets(file);
        let file = expression::mark(file, self.problems);
        self.files.push(file.clone());
        let Some(list) = file.get("include") else { return file };
        let list = self.fill(list, &self.top_context(&file)).await;
        let mut merged = Node::new_map(&file.span, []);
        let mut siblings = Vec::new();
        for (text, span) in list
            .one_or_many()
            .iter()
            .filter(|item| !item.is_template())
            .filter_map(Node::located_text)
        {
            let path = span.source.folder.join(expand_home(&text));
            let identity = resolve(&path);
            if let Some(start) = chain
                .iter()
                .position(|other| other.path == identity)
                .or((chain.len() > MAX_DEPTH).then_some(0))
            {
                let names: Vec<_> = chain[start + 1..]
                    .iter()
                    .map(|inclusion| &inclusion.span)
                    .chain([&span])
                    .map(ToString::to_string)
                    .collect();
                let error = Diagnostic::error(
                    &span,
                    format!(
                        "{text} includes itself, in a loop or past the limit of {MAX_DEPTH} files deep"
                    ),
                );
                self.problems
                    .push(error.label("remove it").help(format!("by way of {}", names.join(", "))));
            } else if self.seen.insert(identity.clone())
                && let Some(included) = self.read(&path, &span)
            {
                chain.push(Inclusion { path: identity, span });
                let included = Box::pin(self.with_includes(&included, chain)).await;
                chain.pop();
                merged = overlay::include(&merged, &included);
                self.composition
                    .clashes
                    .extend(siblings.iter().flat_map(|earlier| Clash::between(earlier, &included)));
                siblings.push(included);
            }
        }
        overlay::include(&merged, &file)
    }

    fn read(&mut self, path: &Path, span: &Span) -> Option<Node> {
        let source = self.problems.ok(read_included(path, span, self.driver))?;
        let root = yaml::parse_typed(&source, self.problems).filter(|root| !root.is_null())?;
        if !root.is_map() {
            self.problems.push(Diagnostic::error(
                &root.span,
                format!("an included file is a mapping, not {}", root.describe()),
            ));
        }
        root.is_map().then_some(root)
    }

    /// Validates a profile. Every profile is validated, whether selected or not.
    fn check_profile(&mut self, root: &Node, profile: &Entry) {
        if let Some(entry) =
            ["include", "profiles"].into_iter().find_map(|key| profile.value.entry(key))
        {
            self.problems.push(
                Diagnostic::error(
                    &entry.key.span,
                    format!("a profile cannot have `{}`", entry.name()),
                )
                .label("move it to the top"),
            );
        }
        if profile.value.is_map() {
            Playbook::check_keys(
                &overlay::profile(root, &profile.value),
                &profile.value,
                self.problems,
            );
        }
    }

    async fn fill_early_keys(&mut self, mut root: Node) -> Node {
        if !root.has_templates() {
            return root;
        }
        let context = self.top_context(&root);
        for key in EARLY_AT_TOP {
            if let Some(value) = root.get(key).filter(|_| key != "include") {
                root = root.with(
                    key,
                    if key == "plugins" {
                        self.fill_plugins(value, &context).await
                    } else {
                        self.fill(value, &context).await
                    },
                );
            }
        }
        for key in ["steps", "finally"] {
            if let Some(steps) = root.get(key) {
                root = root.with(key, self.fill_steps(steps, &context).await);
            }
        }
        if let Some(mut hooks) = root.get("hooks").cloned() {
            for hook in root.get_entries("hooks") {
                hooks = hooks.with(hook.name(), self.fill_steps(&hook.value, &context).await);
            }
            root = root.with("hooks", hooks);
        }
        root
    }

    /// Expands the declarations apart from `config`, which is expanded for each call because it may
    /// use a secret or a result.
    async fn fill_plugins(&mut self, plugins: &Node, context: &Context) -> Node {
        let mut filled = plugins.clone();
        for entry in plugins.entries() {
            let config = entry.value.get("config");
            let rest = config.map_or_else(
                || entry.value.clone(),
                |config| entry.value.with("config", Node::new_map(&config.span, [])),
            );
            let rest = self.fill(&rest, context).await;
            filled = filled.with(
                entry.name(),
                config.map_or_else(|| rest.clone(), |config| rest.with("config", config.clone())),
            );
        }
        self.refuse_template(filled)
    }

    async fn fill_steps(&mut self, steps: &Node, top: &Context) -> Node {
        let mut filled = Vec::new();
        for step in steps.items() {
            let mut step = self.refuse_template(step.clone());
            for key in EARLY_IN_STEP {
                if let Some(value) = step.get(key).filter(|value| value.has_templates()) {
                    let own = without_forwarded(&step);
                    step = step.with(key, self.fill(value, &context_of(&own, top)).await);
                }
            }
            for key in ["steps", "finally"] {
                if let Some(inner) = step.get(key) {
                    let inner = Box::pin(self.fill_steps(inner, &context_of(&step, top))).await;
                    step = step.with(key, inner);
                }
            }
            filled.push(step);
        }
        if steps.is_list() {
            Node::new_list(&steps.span, filled)
        } else {
            self.refuse_template(steps.clone())
        }
    }

    fn refuse_template(&mut self, node: Node) -> Node {
        if node.is_template() {
            self.problems.push(
                Diagnostic::error(&node.span, "steps and plugins cannot come from an expression")
                    .label("write them out, or use `matrix`"),
            );
        }
        node
    }

    async fn fill(&mut self, node: &Node, context: &Context) -> Node {
        if !node.has_templates() {
            return node.clone();
        }
        expression::paths_in(node, &mut self.composition.references);
        let mut context = context.clone();
        // The check reports an invalid `--set` later, for the step that it affects.
        let _ = self.overrides.apply(&mut context, &[], &|name| self.driver.run.var(name));
        let scope =
            Scope { arguments: self.arguments, ..Scope::new(self.driver, &context, &BeforeTheRun) };
        match scope.resolve(|expander| expander.expand(node)).await {
            Ok(filled) if !filled.has_templates() => return filled,
            Ok(_) => self.problems.push(not_known_yet(&node.span)),
            Err(Unresolved::Error(error)) => self.problems.push(*error),
            Err(_) => return Node::new_list(&node.span, []),
        }
        self.composition.lacks_early_value = true;
        Node::new_list(&node.span, [])
    }
}

/// Reads the file that the `include` at `span` names.
pub(super) fn read_included(
    path: &Path,
    span: &Span,
    driver: &DriverContext,
) -> Result<Arc<Source>, Diagnostic> {
    driver.watchlist.add_file(path);
    let path = &*driver.relocation.copy_of(path);
    // An included file named `-` is a file, and not stdin.
    let path = if path == "-" { "./-".as_ref() } else { path };
    yaml::read_source(path).map_err(|error| match error.span {
        Some(_) => error,
        None => Diagnostic::error(span, error.message).label("give a path relative to this file"),
    })
}

/// Returns `lower`, overridden by the variables of `node`, which is a playbook or a step.
fn context_of(node: &Node, lower: &Context) -> Context {
    let mut context = lower.clone();
    let loose = node.entries().iter().filter(|entry| !spec::is_reserved(entry.name()));
    context.push_own(&loose.chain(node.get_entries("vars")).cloned().collect::<Vec<_>>());
    context
}

fn no_profile(name: &str, root: &Node) -> Failure {
    let names = || root.get_entries("profiles").iter().map(Entry::name);
    let fix = did_you_mean(name, names())
        .unwrap_or_else(|| format!("the playbook has {}", one_of(names())));
    Failure::new(Fault::Usage, format!("there is no profile `{name}`")).hint(fix)
}
