//! What an expression can read: a context, environment variables, facts, and the run's history.

use std::path::Path;

use playbook_format::context::Context;
use playbook_format::diagnostic::{Diagnostic, Source, Span};
use playbook_format::expression::{
    Bindings, Expander, FileQuery, LargeValues, Need, Root, Unresolved, World,
};
use playbook_format::mask::{MASK, Mask};
use playbook_format::yaml::{Key, Node};

use super::{Arguments, facts};
use crate::DriverContext;
use crate::plan::StepFiles;

/// The name of the words after `--`, unless the context has a variable of that name.
pub const ARGS: &str = "args";

/// Provides `steps`, `status` and `secrets` to expressions.
pub trait RunHistory {
    /// Returns the value of `key` under `root`. See `World::provided`.
    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved>;
    /// Lists the keys under `root`.
    fn names(&self, root: Root) -> Vec<String>;
    /// Reads a secret that `provided` has reported as needed.
    #[expect(async_fn_in_trait, reason = "the driver runs on one thread")]
    async fn fetch_secret(&self, name: &str) -> Result<(), Unresolved>;

    /// See `World::failed`.
    fn failed(&self, error: Diagnostic) -> Unresolved {
        error.into()
    }

    /// See `World::excuses`.
    fn missing_result_is_null(&self, _id: &str) -> bool {
        false
    }

    /// Whether the environment variable `name` will be gone by the time that the step runs.
    fn hides_variable(&self, _name: &str) -> bool {
        false
    }

    /// See `World::warn`.
    fn warn(&self, _warning: String, _span: &Span) {}
}

/// The `World` in which the driver evaluates expressions.
pub struct Scope<'a, H> {
    pub driver: &'a DriverContext,
    pub context: &'a Context,
    pub history: &'a H,
    /// Whether any variable may still be added or changed, so that no variable counts as known.
    pub has_unknown_state: bool,
    pub masks_secrets: bool,
    /// What `table` and `glob` read. `None` for the keys that are read before the run.
    pub files: Option<StepFiles<'a>>,
    /// In a sub-workflow, what its step has passed.
    pub arguments: Option<&'a Arguments>,
    pub large_values: Option<&'a LargeValues>,
}

impl<'a, H: RunHistory> Scope<'a, H> {
    pub fn new(driver: &'a DriverContext, context: &'a Context, history: &'a H) -> Self {
        Self {
            driver,
            context,
            history,
            has_unknown_state: false,
            masks_secrets: false,
            files: None,
            arguments: None,
            large_values: None,
        }
    }

    fn folder(&self) -> &Path {
        self.arguments.map_or(Path::new(""), |arguments| &arguments.folder)
    }

    /// Calls `work`. Whenever `work` needs something, fetches that and calls `work` again.
    pub async fn resolve<T>(
        &self,
        work: impl Fn(&mut Expander) -> Result<T, Unresolved>,
    ) -> Result<T, Unresolved> {
        loop {
            match work(&mut Expander::new(self)) {
                Err(Unresolved::Need(Need::Fact(name))) => {
                    drop(Box::pin(facts::resolve(name, self.folder(), self.driver)).await);
                }
                Err(Unresolved::Need(Need::Secret(name))) => {
                    Box::pin(self.history.fetch_secret(&name)).await?;
                }
                Err(Unresolved::Need(Need::Review(path))) if let Some(files) = self.files => {
                    Box::pin(files.review(path)).await;
                }
                settled => return settled,
            }
        }
    }
}

impl<H: RunHistory> World for Scope<'_, H> {
    fn variable(&self, name: &str) -> Result<Option<Node>, Unresolved> {
        if self.has_unknown_state {
            return Err(Unresolved::Unknown);
        }
        let own = self.context.get(&Key::text(name)).map(|entry| entry.value.clone());
        Ok(own.or_else(|| (name == ARGS).then(|| args(&self.driver.args))))
    }

    fn variable_names(&self) -> Vec<String> {
        self.context.entries().map(|entry| entry.name().into()).collect()
    }

    fn provided(&self, root: Root, key: &str, span: &Span) -> Result<Option<Node>, Unresolved> {
        match root {
            Root::Env if key.is_empty() || key.contains(['=', '\0']) => Ok(None),
            Root::Env if self.history.hides_variable(key) => Ok(None),
            Root::Env => Ok(self
                .driver
                .run
                .var_os(key)
                .map(|value| Node::new_text(span, &value.to_string_lossy()))),
            Root::Facts => {
                let fact = |name| {
                    self.driver
                        .facts
                        .get(name, self.folder())
                        .map(|value| Node::from_value(span, &value))
                        .ok_or(Unresolved::Need(Need::Fact(name)))
                };
                facts::NAMES.into_iter().find(|name| *name == key).map(fact).transpose()
            }
            Root::Secrets if self.masks_secrets => Ok(Some(Node::new_text(span, MASK))),
            _ => self.history.provided(root, key, span),
        }
    }

    fn provided_names(&self, root: Root) -> Vec<String> {
        match root {
            Root::Env => self.driver.run.variables().names().map(Into::into).collect(),
            Root::Facts => facts::NAMES.map(Into::into).into(),
            _ => self.history.names(root),
        }
    }

    fn read(&self, query: &FileQuery, span: &Span) -> Result<Node, Unresolved> {
        let message = "this key is read before the run, so it cannot use `table` or `glob`";
        self.files.ok_or_else(|| Diagnostic::error(span, message))?.read(query, span)
    }

    fn failed(&self, error: Diagnostic) -> Unresolved {
        self.history.failed(error)
    }

    fn bindings(&self) -> Option<&Bindings> {
        self.arguments.map(|arguments| &arguments.bindings)
    }

    fn mask(&self) -> &Mask {
        self.driver.run.mask()
    }

    fn large_values(&self) -> Option<&LargeValues> {
        self.large_values
    }

    fn has_private_values(&self) -> bool {
        self.context.has_private_values
    }

    fn missing_result_is_null(&self, id: &str) -> bool {
        self.history.missing_result_is_null(id)
    }

    fn warn(&self, warning: String, span: &Span) {
        self.history.warn(warning, span);
    }
}

fn args(words: &[String]) -> Node {
    let span = Span::new(&Source::named("the command line", ""), 1, 0, 0);
    Node::new_list(&span, words.iter().map(|word| Node::new_text(&span, word)))
}

/// The history for keys that are read before the run, which rejects every use.
pub struct BeforeTheRun;

impl RunHistory for BeforeTheRun {
    fn provided(&self, _: Root, _: &str, span: &Span) -> Result<Option<Node>, Unresolved> {
        let error = Diagnostic::error(
            span,
            "this key is read before the run, so it cannot use `steps`, `status` or `secrets`",
        );
        Err(error.into())
    }

    fn names(&self, _: Root) -> Vec<String> {
        Vec::new()
    }

    async fn fetch_secret(&self, _: &str) -> Result<(), Unresolved> {
        Ok(())
    }
}
