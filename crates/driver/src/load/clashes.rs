//! Detects two included files that each set the same key for their own steps. Only the later value
//! survives the merge, so the earlier file's steps would get the wrong value.

use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::spec;
use playbook_format::spec::{HopKey, each_step};
use playbook_format::yaml::{Entry, Node};

/// The reserved top-level keys that are defaults for steps, and that a later file replaces whole.
/// The keys of hops are treated the same way.
const DEFAULTS: [&str; 4] = ["python", "shell", "resources", "transform"];

/// A key to which two included files give different values.
pub struct Clash {
    pub place: ClashPlace,
    replaced: Entry,
    replacement: Entry,
    /// The steps of the file whose value is lost.
    pub steps: Vec<Span>,
}

/// Where a clashing key is set: among the variables, under `env`, or as a default for steps.
#[derive(Clone, Copy, PartialEq)]
pub enum ClashPlace {
    Context,
    Env,
    Default,
}

impl Clash {
    /// Finds the clashes between two files that the same file includes.
    pub fn between(earlier: &Node, later: &Node) -> Vec<Self> {
        let steps: Vec<_> = each_step(earlier).map(|step| step.span.clone()).collect();
        if steps.is_empty() || each_step(later).next().is_none() {
            return Vec::new();
        }
        let clash = |(place, replaced): (ClashPlace, &Entry)| {
            let replacement = place
                .find(later, replaced.name())
                .filter(|replacement| replacement.value.spelled() != replaced.value.spelled())?;
            Some(Self {
                place,
                replaced: replaced.clone(),
                replacement: replacement.clone(),
                steps: steps.clone(),
            })
        };
        let loose = earlier.entries().iter().filter_map(|entry| match entry.name() {
            name if DEFAULTS.contains(&name) || HopKey::named(name).is_some() => {
                Some((ClashPlace::Default, entry))
            }
            name => (!spec::is_reserved(name)).then_some((ClashPlace::Context, entry)),
        });
        let under = |key, place| earlier.get_entries(key).iter().map(move |entry| (place, entry));
        loose
            .chain(under("vars", ClashPlace::Context))
            .chain(under("env", ClashPlace::Env))
            .filter_map(clash)
            .collect()
    }

    pub fn name(&self) -> &str {
        self.replaced.name()
    }

    /// Whether `root` still has the later file's value. A value from a higher layer is meant for
    /// both files, and so ends the clash.
    pub fn persists_in(&self, root: &Node) -> bool {
        self.place
            .find(root, self.name())
            .is_some_and(|entry| entry.key.span == self.replacement.key.span)
    }

    /// Whether `step`, as written, sets the key itself.
    pub fn is_overridden_by(&self, step: &Node) -> bool {
        let is_axis = step.get("matrix").is_some_and(|matrix| matrix.entry(self.name()).is_some());
        self.place.find(step, self.name()).is_some() || self.place == ClashPlace::Context && is_axis
    }

    pub fn error(&self, step: &Span) -> Diagnostic {
        let message = format!(
            "two included files set `{}` differently, and each has steps of its own",
            self.name()
        );
        Diagnostic::error(&self.replaced.key.span, message)
            .label(format!("the step at {step} would not get this value"))
            .related(&self.replacement.key.span, "this one replaces it")
            .help("move each value into its file's steps, give the two different names, or set one for both in the including file")
    }
}

impl ClashPlace {
    fn find<'a>(self, holder: &'a Node, name: &str) -> Option<&'a Entry> {
        let under = |key| holder.get(key)?.entry(name);
        match self {
            Self::Context => {
                under("vars").or(holder.entry(name).filter(|_| !spec::is_reserved(name)))
            }
            Self::Env => under("env"),
            Self::Default => holder.entry(name),
        }
    }
}
