//! Calls the contract's interfaces. Each call gets its own sandbox, and its answer is validated.

use std::sync::Arc;
use std::time::Duration;

use playbook_format::context::json;
use playbook_protocol::{Blob, Entries, Failure, Grant, Mount, MountKind, Plugin, Value};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;

use crate::bindings::exports::playbook::plugin::{
    action, context_transformer, importer, info, language_runner, volume_policy,
};
use crate::capability::PluginHost;
use crate::explain::{AnswerError, Grants, truncate};
use crate::last_words::LastWords;
use crate::limits::MAX_RESULT_BYTES;
use crate::prepare::compile_for_this_machine;
use crate::sandbox::{Answer, Sandbox};

const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(10);

/// A call that is about to be made.
pub struct Call<'a> {
    pub plugin: &'a Plugin,
    /// The source of variables and programs. Without one, the plugin has no variables and starts no
    /// programs.
    pub plugin_host: Option<Arc<dyn PluginHost>>,
    pub link: &'a JobLink,
}

/// A transformer's changes to a context.
pub struct Changes {
    pub set: Entries,
    pub remove: Vec<String>,
}

/// A volume policy's decision on one mount.
pub enum Verdict {
    Allow,
    ReadOnly,
    /// Mount this source instead. The path is as the plugin spelled it.
    Redirect(String),
    Deny(String),
}

/// Calls one function of one interface. The generated bindings share no trait to do this with.
macro_rules! invoke {
    (
        $call:expr, $input:expr, $interface:ident.$function:ident($($argument:expr),*),
        $check:expr
    ) => {
        invoke!($call, $input, $interface.$function($($argument),*), $check, Grants::Adjustable)
    };
    (
        $call:expr, $input:expr, $interface:ident.$function:ident($($argument:expr),*),
        $check:expr, $grants:expr
    ) => {{
        let mut sandbox = Sandbox::new($call.plugin, $call.plugin_host, $call.link, $input)?;
        let interruption = sandbox.interruption();
        let work = async {
            let instance = sandbox.instantiate().await?;
            let indices = $interface::GuestIndices::new(&sandbox.linked)?;
            let guest = indices.load(&mut sandbox.store, &instance)?;
            guest.$function(&mut sandbox.store $(, $argument)*).await.map(Fallible::into_result)
        };
        let answer: Result<Answer<_>, _> = tokio::select! {
            biased;
            error = interruption => Err(error),
            answer = work => Ok(answer),
        };
        sandbox.conclude(answer, $check, $grants)
    }};
}

pub(crate) use invoke;

/// Gives every export's answer the same shape, since `describe` is the only one that cannot fail.
pub(crate) trait Fallible<T> {
    fn into_result(self) -> Result<T, action::Failure>;
}

impl Fallible<Self> for String {
    fn into_result(self) -> Result<Self, action::Failure> {
        Ok(self)
    }
}

impl<T> Fallible<T> for Result<T, action::Failure> {
    fn into_result(self) -> Self {
        self
    }
}

impl Call<'_> {
    pub async fn action(self, name: &str, context: String) -> Result<Value, Failure> {
        compile_for_this_machine(self.plugin, self.link).await?;
        let check = |json: String| parse_result(&json);
        invoke!(self, context.len(), action.call_run(name, &context), check)
    }

    pub async fn run(
        self,
        path: &str,
        text: &str,
        function: &str,
        context: String,
    ) -> Result<Value, Failure> {
        compile_for_this_machine(self.plugin, self.link).await?;
        let source = language_runner::Source { path: path.into(), text: text.into() };
        let input = text.len() + context.len();
        invoke!(
            self,
            input,
            language_runner.call_run(&source, function, &context),
            |json: String| parse_result(&json)
        )
    }

    pub async fn transform(self, context: String) -> Result<Changes, Failure> {
        let check = |changes: context_transformer::Changes| match parse_result(&changes.set)? {
            Value::Map(set) => Ok(Changes { set, remove: changes.remove }),
            _ => Err(AnswerError::SetIsNoObject),
        };
        invoke!(self, context.len(), context_transformer.call_transform(&context), check)
    }

    pub async fn review(self, step: String, mounts: &[Mount]) -> Result<Vec<Verdict>, Failure> {
        let mounts: Vec<_> = mounts.iter().map(contract_mount).collect();
        let check = |verdicts: Vec<volume_policy::Verdict>| {
            if verdicts.len() != mounts.len() {
                return Err(AnswerError::Miscounted {
                    verdicts: verdicts.len(),
                    mounts: mounts.len(),
                });
            }
            Ok(verdicts.into_iter().map(Verdict::from).collect())
        };
        invoke!(self, step.len(), volume_policy.call_review(&step, &mounts), check)
    }

    /// No playbook declares an importer, so its failures do not suggest a change to `allow`.
    pub async fn convert(self, path: &str, text: &str, options: String) -> Result<Value, Failure> {
        invoke!(
            self,
            text.len(),
            importer.call_convert(path, text, &options),
            |json: String| parse_result(&json),
            Grants::Fixed
        )
    }
}

/// Asks a plugin for its description, and grants it no capability.
pub(super) async fn describe(
    name: &str,
    source: &str,
    compiled: &Blob,
    run: &RunContext,
) -> Result<String, Failure> {
    let plugin = Plugin {
        name: name.into(),
        source: source.into(),
        compiled: compiled.clone(),
        config: "{}".into(),
        grant: Grant { timeout: Some(DESCRIBE_TIMEOUT), ..Grant::default() },
        wants: Vec::new(),
        signers: Vec::new(),
        roots: None,
        tls: None,
    };
    let (link, last_words) = LastWords::listen(run);
    let call = Call { plugin: &plugin, plugin_host: None, link: &link };
    let answer = async { invoke!(call, 0, info.call_describe(), Ok, Grants::Fixed) };
    last_words.explain(Box::pin(answer)).await
}

pub(crate) fn parse_result(json: &str) -> Result<Value, AnswerError> {
    if json.len() > MAX_RESULT_BYTES {
        return Err(AnswerError::TooLarge);
    }
    Ok(json::parse(json)?)
}

fn contract_mount(mount: &Mount) -> volume_policy::Mount {
    volume_policy::Mount {
        kind: match mount.kind {
            MountKind::Bind => volume_policy::MountKind::Bind,
            MountKind::Volume => volume_policy::MountKind::Volume,
            MountKind::Device => volume_policy::MountKind::Device,
        },
        source: mount.source.clone(),
        target: mount.target.clone(),
        writable: mount.writable,
    }
}

impl From<volume_policy::Verdict> for Verdict {
    fn from(verdict: volume_policy::Verdict) -> Self {
        match verdict {
            volume_policy::Verdict::Allow => Self::Allow,
            volume_policy::Verdict::ReadOnly => Self::ReadOnly,
            volume_policy::Verdict::Redirect(source) => Self::Redirect(source),
            volume_policy::Verdict::Deny(why) => Self::Deny(truncate(&why)),
        }
    }
}
