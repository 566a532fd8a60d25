//! Runs one test case of a plugin. Each call takes the same path as in a user's playbook, under the
//! same policy.

use std::num::NonZeroUsize;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;

use playbook_driver::load::{self, Composer, InputFile, LoadedPlugin, LockFile, ReadOutcome};
use playbook_driver::plan::{Plan, PlanRequest, RunMode, Selection};
use playbook_driver::policy::Policy;
use playbook_driver::schedule::{Frontend, Interrupts, TaskRecord};
use playbook_format::context::{Overrides, json};
use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_format::paths;
use playbook_format::spec::{CallKind, Case, PluginDeclaration, SAMPLER_KEY};
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Failure, Mount, MountReview, Value};

use super::Project;
use super::capture::Capture;
use crate::Options;
use crate::observing::About;
use crate::runnable::RunnablePlan;

pub struct CaseRunner<'a> {
    pub project: &'a Project,
    pub policy: &'a Arc<Policy>,
    pub case: &'a Case,
    /// The output that the call has printed.
    pub output: String,
}

type CaseOutcome = Result<Value, Diagnostic>;

impl CaseRunner<'_> {
    pub async fn call_plugin(&mut self) -> CaseOutcome {
        let Case { call, subject, node, .. } = self.case;
        let name = &self.project.name;
        let text = |text: &str| Node::new_text(&subject.span, text);
        let given = |key, new_key| node.get(key).map(|value| Entry::named(new_key, value.clone()));
        let mut step: Vec<_> =
            given("context", "vars").into_iter().chain(given("env", "env")).collect();
        match call {
            CallKind::Review => return self.review().await,
            CallKind::Admit => return self.admit().await,
            CallKind::Import => return self.import().await,
            CallKind::Observe => return self.observe().await,
            CallKind::Fetch => return self.fetch().await,
            CallKind::Search => return self.search().await,
            CallKind::Playbook => return self.playbook().await,
            CallKind::Action => {
                step.push(Entry::named("action", text(&format!("{name}.{}", subject.spelled()))));
            }
            CallKind::Function => {
                let file = Node::new_list(&node.span, node.get("file").cloned());
                step.extend([
                    Entry::named("action", subject.clone()),
                    Entry::named("whitelist", file),
                ]);
            }
            CallKind::Launch => {
                let none = Node::new_map(&node.span, []);
                let remote = node.get("remote").unwrap_or(&none).with("plugin", text(name));
                step.extend([Entry::named("run", subject.clone()), Entry::named("remote", remote)]);
                step.extend(given("resources", "resources"));
            }
            CallKind::Transform => {
                let keys =
                    [("run", text("true")), ("transform", text(name)), ("vars", subject.clone())];
                step.extend(keys.map(|(key, value)| Entry::named(key, value)));
            }
        }
        let record = self.step(step, matches!(call, CallKind::Transform)).await?;
        let transformed = record.context.as_ref().map(|context| {
            Value::Map(
                context
                    .entries()
                    .filter(|entry| entry.name() != "playbook")
                    .map(Entry::to_values)
                    .collect(),
            )
        });
        record.failure.clone().map_or(
            Ok(transformed.or(record.result.as_ref().map(Node::to_value)).unwrap_or(Value::Null)),
            Err,
        )
    }

    fn declaration(&self) -> Node {
        let node = &self.case.node;
        let source = Node::new_text(&node.span, &format!("../{}.wasm", self.project.name));
        let own = ["config", "allow"].into_iter().filter_map(|key| node.entry(key)).cloned();
        Node::new_map(&node.span, own.chain([Entry::named("src", source)]))
    }

    /// Runs a playbook of one step with these `keys`. With `dry`, only the step's context is
    /// resolved.
    async fn step(&mut self, keys: Vec<Entry>, dry: bool) -> Result<Arc<TaskRecord>, Diagnostic> {
        let mut records = self.tasks(keys, dry).await?;
        Ok(records.pop().ok_or_else(|| Failure::system("its step did not run"))?)
    }

    /// Runs the case's search, one trial at a time, and returns the values and status of each.
    async fn search(&mut self) -> CaseOutcome {
        let Case { subject, node, .. } = self.case;
        let name = Node::new_text(&subject.span, &self.project.name);
        let empty = Node::new_map(&subject.span, []);
        let settings = subject.get(SAMPLER_KEY).unwrap_or(&empty).with("plugin", name);
        let mut keys = vec![Entry::named("matrix", subject.with(SAMPLER_KEY, settings))];
        keys.extend(node.entry("run").cloned());
        let describe = |record: &Arc<TaskRecord>| {
            let values = Value::Map(record.task.parameters.iter().map(Entry::to_values).collect());
            let fields = [("matrix", values), ("status", Value::Text(record.status.word().into()))];
            let trial =
                Value::Map(fields.map(|(key, value)| (Value::Text(key.into()), value)).into());
            record.failure.clone().map_or(Ok(trial), Err)
        };
        let records = self.tasks(keys, false).await?;
        records.iter().map(describe).collect::<Result<_, _>>().map(Value::List)
    }

    /// Like `step`, and returns all of the step's tasks.
    async fn tasks(
        &mut self,
        keys: Vec<Entry>,
        dry: bool,
    ) -> Result<Vec<Arc<TaskRecord>>, Diagnostic> {
        let mut plan = self.plan_step(Node::new_map(&self.case.node.span, keys)).await?;
        // A plugin of several kinds is tested as one kind at a time.
        plan.run_plugins.observers.clear();
        let options = Options { jobs: Some(NonZeroUsize::MIN), ..Options::default() };
        let capture = Capture::default();
        let frontend =
            Frontend { observer: &capture, interrupts: &Interrupts::never(), input: None };
        let prepare = if dry { RunnablePlan::dry } else { RunnablePlan::new };
        let outcome = Box::pin(prepare(plan, &options).run(frontend)).await;
        let summary = outcome.map_err(|refusal| refusal.first_failure())?;
        self.output = capture.text();
        Ok(summary.records)
    }

    /// Plans a playbook that declares the plugin, and has only `step`.
    async fn plan_step(&self, step: Node) -> Result<Plan, Diagnostic> {
        let span = &self.case.node.span;
        let plugins = Node::new_map(span, [Entry::named(&self.project.name, self.declaration())]);
        let steps = Node::new_list(span, [step]);
        let root = [Entry::named("plugins", plugins), Entry::named("steps", steps)];
        self.plan(&Node::new_map(span, root)).await
    }

    /// Checks the case's step, which the admission plugin judges. The step does not run.
    async fn admit(&self) -> CaseOutcome {
        let plan = self.plan_step(self.case.subject.clone()).await?;
        if plan.steps.iter().all(|step| step.admission_plugins.is_empty()) {
            return Err(Failure::invalid("the plugin does not export `admission`").into());
        }
        Ok(Value::Null)
    }

    async fn plan(&self, root: &Node) -> Result<Plan, Diagnostic> {
        let mut problems = Diagnostics::default();
        let overrides = Overrides::default();
        let path = self.case.node.span.source.name.clone();
        let (root, composition) =
            Composer::new(self.policy.driver(), &overrides, &mut problems).compose(root, &[]).await;
        let lock = LockFile::beside(path.as_ref(), &[]);
        let loaded =
            load::playbook(&root, &Overrides::default(), self.policy, &lock, &mut problems).await;
        let mode = RunMode { unrecorded: true, ..RunMode::default() };
        let request = PlanRequest {
            path,
            overrides,
            composition,
            selection: Selection::default(),
            mode,
            policy: Arc::clone(self.policy),
        };
        let plan = Plan::new(loaded, request, &mut problems).await;
        problems.first_error().cloned().map_or(Ok(plan), Err)
    }

    /// Loads the plugin, which must export `interface`.
    async fn load(&self, interface: &str) -> Result<LoadedPlugin, Failure> {
        let mut problems = Diagnostics::default();
        let declaration =
            PluginDeclaration::read(&self.project.name, &self.declaration(), &mut problems);
        let declared = LoadedPlugin::load(declaration, self.policy, &mut problems).await;
        let declared = declared
            .filter(|_| problems.fault().is_none())
            .ok_or_else(|| problems.first_failure())?;
        if !declared.description.exports(interface) {
            return Err(Failure::invalid(format!("the plugin does not export `{interface}`")));
        }
        Ok(declared)
    }

    /// Takes the observer through a run that has the case's events.
    async fn observe(&mut self) -> CaseOutcome {
        let declared = self.load("observer").await?;
        let observer = self.policy.admit_observer(&declared, &declared.plugin)?;
        let events =
            self.case.subject.items().iter().map(|event| json::to_string(&event.to_value()));
        let events = events.collect::<Result<Vec<_>, _>>().map_err(Failure::from)?;
        let folder = paths::resolve(self.folder());
        let run = About::new(self.policy.run(), "playbook.yml", &folder, &[]).to_json();
        let (outcome, output) = Box::pin(observer.replay(&run, &events)).await;
        self.output = output;
        outcome?;
        Ok(Value::Null)
    }

    /// Calls the secret source, and returns the secret.
    async fn fetch(&self) -> CaseOutcome {
        let declared = self.load("secret-source").await?;
        let reference = json::to_string(&self.case.subject.to_value()).map_err(Failure::from)?;
        let secret = Box::pin(self.policy.fetch_secret(&declared.plugin, &reference)).await?;
        Ok(Value::Text(secret))
    }

    /// Calls the volume policy, and returns the mounts that it allows.
    async fn review(&self) -> CaseOutcome {
        let declared = self.load("volume-policy").await?;
        let of_step = |key, default| {
            self.case.node.get("step").and_then(|step| step.get_text(key)).unwrap_or(default)
        };
        let review = MountReview {
            image: of_step("image", "scratch").into(),
            user: of_step("user", "1000:1000").into(),
            mounts: self.case.mounts.clone(),
            ..MountReview::default()
        };
        let mounts = self
            .policy
            .review(&[declared.plugin], of_step("name", self.case.name()), review)
            .await?;
        let text = |Mount { source, target, writable, .. }| {
            Value::Text(format!("{source}:{target}{}", if writable { ":rw" } else { "" }))
        };
        Ok(Value::List(mounts.into_iter().map(text).collect()))
    }

    /// Calls the importer, and returns the playbook that it generates, which must be valid.
    async fn import(&mut self) -> CaseOutcome {
        let mut problems = Diagnostics::default();
        let path = self.folder().join(&*self.case.subject.spelled());
        let from = self.project.wasm().display().to_string();
        let origin =
            InputFile { path: &path, from: Some(&from), importer_args: &self.case.arguments() };
        let read = origin.read(self.policy, &mut problems).await;
        self.output =
            problems.in_file_order().iter().flat_map(|warning| [&warning.message, "\n"]).collect();
        match read.ok_or_else(|| problems.first_failure())? {
            ReadOutcome::Playbook(document) => {
                self.plan(&document.root).await.map(|_| document.root.to_value())
            }
            ReadOutcome::Text(text) => {
                self.output += &text;
                Ok(Value::Null)
            }
        }
    }

    async fn playbook(&mut self) -> CaseOutcome {
        let run = async {
            let mut command = self.policy.run().command(std::env::current_exe()?);
            command.args(["--quiet", &self.case.subject.spelled()]).args(self.case.arguments());
            command.current_dir(paths::resolve(self.folder())).stdin(Stdio::null()).output().await
        };
        let done = run.await.map_err(Failure::from)?;
        let [stdout, stderr] =
            [&done.stdout, &done.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        self.output = stdout.into_owned();
        if !done.status.success() {
            return Err(Failure::step(format!("the playbook ended with {}", done.status))
                .hint(stderr.trim_end())
                .into());
        }
        self.output += &stderr;
        Ok(Value::Null)
    }

    /// The folder of the file of cases.
    fn folder(&self) -> &Path {
        &self.case.node.span.source.folder
    }
}
