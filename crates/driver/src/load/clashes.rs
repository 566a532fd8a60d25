//! Two included files that each set a key for steps of their own. Only the later value survives the
//! merge, so the earlier file's steps would work on the other's part.

use playbook_format::diagnostic::{Diagnostic, Span};
use playbook_format::spec;
use playbook_format::spec::{HopKey, each_step};
use playbook_format::yaml::{Entry, Node};

/// The reserved keys at the top that are defaults for steps, and that a later file replaces whole.
/// The keys of hops are such defaults too.
const DEFAULTS: [&str; 4] = ["python", "shell", "resources", "transform"];

pub struct Clash {
    pub place: Place,
    lost: Entry,
    winner: Entry,
    /// The steps of the file whose value is lost.
    pub steps: Vec<Span>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Context,
    Env,
    Default,
}

impl Clash {
    /// The clashes between two files that one file includes, in that order.
    pub fn between(earlier: &Node, later: &Node) -> Vec<Self> {
        let steps: Vec<_> = each_step(earlier).map(|step| step.span.clone()).collect();
        if steps.is_empty() || each_step(later).next().is_none() {
            return Vec::new();
        }
        let clash = |(place, lost): (Place, &Entry)| {
            let winner = place
                .find(later, lost.name())
                .filter(|winner| winner.value.spelled() != lost.value.spelled())?;
            Some(Self { place, lost: lost.clone(), winner: winner.clone(), steps: steps.clone() })
        };
        let loose = earlier.entries().iter().filter_map(|entry| match entry.name() {
            name if DEFAULTS.contains(&name) || HopKey::named(name).is_some() => {
                Some((Place::Default, entry))
            }
            name => (!spec::is_reserved(name)).then_some((Place::Context, entry)),
        });
        let under = |key, place| earlier.get_entries(key).iter().map(move |entry| (place, entry));
        loose
            .chain(under("vars", Place::Context))
            .chain(under("env", Place::Env))
            .filter_map(clash)
            .collect()
    }

    pub fn name(&self) -> &str {
        self.lost.name()
    }

    /// Whether the later file's value is still the one in `root`. A higher layer's is meant for both.
    pub fn stands_in(&self, root: &Node) -> bool {
        self.place
            .find(root, self.name())
            .is_some_and(|entry| entry.key.span == self.winner.key.span)
    }

    /// Whether `step`, as it is written, has a value of its own.
    pub fn spares(&self, step: &Node) -> bool {
        let is_axis = step.get("matrix").is_some_and(|matrix| matrix.entry(self.name()).is_some());
        self.place.find(step, self.name()).is_some() || self.place == Place::Context && is_axis
    }

    pub fn error(&self, step: &Span) -> Diagnostic {
        let message = format!(
            "two included files set `{}` differently, and each has steps of its own",
            self.name()
        );
        Diagnostic::error(&self.lost.key.span, message)
            .label(format!("the step at {step} would not get this value"))
            .related(&self.winner.key.span, "this one replaces it")
            .help("move each value into its file's steps, give the two different names, or set one for both in the including file")
    }
}

impl Place {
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
