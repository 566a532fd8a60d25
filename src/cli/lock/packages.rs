//! Pins the packages of the environments that a playbook needs.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;

use indexmap::IndexMap;
use playbook_driver::environment::{self, Identity};
use playbook_driver::load::{LockedPackages, Pins, Section};
use playbook_driver::plan::{NeededEnvironment, Plan};
use playbook_format::diagnostic::{Diagnostic, Diagnostics, count};
use playbook_protocol::{Cause, Failure, Pin};

use super::Locking;

/// The uses of one environment, each with a plan that has it.
type Uses<'a> = Vec<(&'a Plan, &'a NeededEnvironment)>;

/// Parses the value of `--platform`.
pub fn parse_platform(text: &str) -> Result<String, &'static str> {
    let is_word = |word: &str| !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric());
    match text.split_once('-') {
        Some((system, architecture)) if is_word(system) && is_word(architecture) => Ok(text.into()),
        _ => Err("write it as conda does, such as linux-aarch64"),
    }
}

impl<'l> Locking<'l> {
    /// `platforms` are those to solve conda's packages for, beside the ones that steps run on.
    pub(super) async fn pin_packages(
        &mut self,
        plans: &[(Plan, Vec<NeededEnvironment>)],
        platforms: &[String],
        problems: &mut Diagnostics,
    ) {
        let mut all = IndexMap::<String, Uses>::new();
        for (plan, needed) in plans {
            for used in needed {
                let key = used.environment.identity.digest.to_string();
                all.entry(key).or_default().push((plan, used));
            }
        }
        let mut new = Pins::default();
        for (key, uses) in &all {
            let (_, first) = uses[0];
            let Identity { name, .. } = &first.environment.identity;
            self.claim.used.insert((Section::Packages, key.clone()));
            let old = self.before.packages.get(key).map(|locked| &locked.pin);
            let earlier = old.or_else(|| self.predecessor(name, |key| !all.contains_key(key)));
            let preferred = earlier.map(|pin| self.without_updated(pin));
            let lacks_platform = |pin: &Pin| {
                !pin.conda.is_empty() && platforms.iter().any(|it| !pin.conda.contains_key(it))
            };
            let is_updated = preferred.as_ref().is_some_and(|(_, is_updated)| *is_updated);
            let found = match old.filter(|old| !is_updated && !lacks_platform(old)) {
                Some(old) => Ok(old.clone()),
                None if self.is_locked => Err(self.unpinned(&format!("the environment ({name})"))),
                None => resolve(uses, preferred.map(|(pin, _)| pin), platforms, problems).await,
            };
            let pin = match found {
                Ok(pin) => pin,
                Err(failure) => {
                    let is_required = uses.iter().any(|(_, used)| !used.is_optional);
                    let fault = Some(failure.fault).filter(|_| is_required);
                    let error = Diagnostic { fault, ..failure.into() }.at(&first.environment.span);
                    problems.push(error);
                    continue;
                }
            };
            // `--update` may also name a package that has only just been added.
            self.without_updated(&pin);
            self.reports.push((key.clone(), self.report(name, &pin, old, earlier)));
            if old != Some(&pin) {
                new.packages.insert(key.clone(), LockedPackages { about: name.clone(), pin });
            }
        }
        self.additions.push(new);
    }

    /// The pin that the environment `name` is likely to have had before its list was changed. Only
    /// a pin whose key `is_stale` comes into question.
    fn predecessor(&self, name: &str, is_stale: impl Fn(&String) -> bool) -> Option<&'l Pin> {
        let words = |text: &str| -> BTreeSet<String> {
            text.split(|c: char| !c.is_alphanumeric()).map(str::to_lowercase).collect()
        };
        let own = words(name);
        let ids = self.lock.used(self.before);
        let keys = ids.filter(|(section, key)| *section == Section::Packages && is_stale(key));
        let stale = keys.filter_map(|(_, key)| self.before.packages.get(key));
        let likeness =
            |old: &&LockedPackages| (old.about == name, (&words(&old.about) & &own).len());
        stale.max_by_key(likeness).map(|old| &old.pin)
    }

    /// Returns `pin` without the packages that `--update` chooses, and whether it chooses any.
    fn without_updated(&self, pin: &Pin) -> (Pin, bool) {
        let mut names: BTreeSet<_> = pin.versions().into_keys().collect();
        names.insert("python".into());
        let is_chosen =
            |name: &String| self.update.chooses(name, |given| Pin::plain_name(given) == *name);
        let chosen: Vec<_> = names.into_iter().filter(is_chosen).collect();
        (pin.without(&chosen), !chosen.is_empty())
    }

    /// Says what has become of the pin `old`, and which packages differ from those of `earlier`.
    fn report(&self, name: &str, pin: &Pin, old: Option<&Pin>, earlier: Option<&Pin>) -> String {
        let after = pin.versions();
        let state = match old {
            Some(old) if old == pin => "is unchanged".into(),
            Some(_) => "is updated".into(),
            None => format!("is pinned in {}", self.lock.path.display()),
        };
        let mut text = format!("{name} ({}) {state}\n", count(after.len(), "package"));
        let Some(before) = earlier.map(Pin::versions) else { return text };
        for name in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
            let [old, new] = [&before, &after].map(|versions: &BTreeMap<_, _>| {
                versions
                    .get(name)
                    .map(|all: &BTreeSet<&str>| Vec::from_iter(all.clone()).join(", "))
            });
            let _ = match (old, new) {
                (Some(old), Some(new)) if old != new => writeln!(text, "  {name} {old} -> {new}"),
                (Some(old), None) => writeln!(text, "  - {name} {old}"),
                (None, Some(new)) => writeln!(text, "  + {name} {new}"),
                _ => Ok(()),
            };
        }
        text
    }
}

/// Resolves an environment under each profile that has it in another place. One place is enough,
/// since a profile's machine may be out of reach.
async fn resolve(
    uses: &Uses<'_>,
    preferred: Option<Pin>,
    platforms: &[String],
    problems: &mut Diagnostics,
) -> Result<Pin, Failure> {
    let mut places = BTreeSet::new();
    let mut pinned: Option<Pin> = None;
    let mut failures = Vec::new();
    for of_plan in uses.chunk_by(|(one, _), (other, _)| std::ptr::eq(*one, *other)) {
        let known = places.len();
        places.extend(of_plan.iter().map(|(_, used)| &used.place));
        if places.len() == known {
            continue;
        }
        let (plan, NeededEnvironment { environment, .. }) = of_plan[0];
        let earlier = pinned.as_ref().or(preferred.as_ref());
        match Box::pin(environment::pin(plan, &environment.identity, earlier, platforms)).await {
            Ok(new) => pinned = Some(environment::merged(pinned.take(), new)),
            Err(failure) if matches!(failure.cause, Some(Cause::NoImage)) => {
                let hint = "packages are resolved in the step's image, so that must exist first";
                failures.push((failure.hint(hint), &environment.span));
            }
            Err(failure) => failures.push((failure, &environment.span)),
        }
    }
    let Some(pin) = pinned else { return Err(failures.swap_remove(0).0) };
    for (failure, span) in failures {
        let message = format!("these packages are pinned without one of their places: {failure}");
        problems.push(Diagnostic { help: failure.hints, ..Diagnostic::warning(span, message) });
    }
    Ok(pin)
}
