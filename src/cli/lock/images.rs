//! Pins the images that a playbook needs.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::StreamExt;
use playbook_docker::{ImageLookup, LocalImage};
use playbook_driver::load::{LockedImage, Pins, Section};
use playbook_driver::plan::NeededImage;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, Source, Span};
use playbook_format::spec;
use playbook_format::yaml::Node;
use playbook_net::image_name::ImageName;
use playbook_protocol::{Cause, Digest, Failure, Fault, Pull};
use playbook_system::run_context::RunContext;
use tokio::sync::OnceCell;

use super::Locking;
use super::downloads::state;
use crate::Options;

const PARALLEL_LOOKUPS: usize = 8;

/// The images to pin, by their full names.
#[derive(Default)]
pub struct Images(BTreeMap<String, Wanted>);

/// What all uses of one image ask for.
#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "each is a property of its own")]
struct Wanted {
    /// The name as the first use writes it.
    name: String,
    span: Option<Span>,
    platforms: BTreeSet<String>,
    may_pull: bool,
    always_pulls: bool,
    /// Whether it is an error if the image cannot be pinned.
    is_required: bool,
    /// Whether the playbook itself names the image, rather than a flag.
    is_in_playbook: bool,
}

/// Parses the value of `--image`.
pub fn parse_name(text: &str) -> Result<String, String> {
    let span = Span::new(&Source::named("--image", ""), 1, 0, 0);
    let name = spec::image_name(&Node::new_text(&span, text))
        .map_err(|error| error.label.unwrap_or(error.message))?;
    if ImageName::can_move(&name) { Ok(name) } else { Err("such a name needs no pin".into()) }
}

impl Images {
    fn entry(&mut self, name: &str) -> &mut Wanted {
        let new = || Wanted { name: name.into(), ..Wanted::default() };
        self.0.entry(ImageName::parse(name).to_string()).or_insert_with(new)
    }

    pub fn add_needed(&mut self, image: &NeededImage) {
        let wanted = self.entry(&image.name);
        wanted.span.get_or_insert_with(|| image.span.clone());
        wanted.platforms.extend(image.platform.clone());
        wanted.may_pull |= image.pull != Pull::Never;
        wanted.always_pulls |= image.pull == Pull::Always;
        // An image that is never pulled may be on another machine alone.
        wanted.is_required |= !image.is_optional && image.pull != Pull::Never;
        wanted.is_in_playbook = true;
    }

    pub fn add_named(&mut self, name: &str) {
        let wanted = self.entry(name);
        wanted.may_pull = true;
        wanted.is_required = true;
    }

    /// Adds the images that earlier flags have led to, so that `--update` reaches them too.
    pub(super) fn add_kept(&mut self, locking: &Locking) {
        for (section, name) in locking.lock.kept(locking.before) {
            if *section == Section::Images && locking.before.images.contains_key(name) {
                self.entry(name).may_pull = true;
            }
        }
    }

    pub(super) async fn pin(
        &self,
        locking: &mut Locking<'_>,
        options: &Options,
        run: &RunContext,
        problems: &mut Diagnostics,
    ) {
        let pinner = Pinner { locking, options, run, lookup: OnceCell::new() };
        let lookups = self.0.iter().map(|(full_name, wanted)| pinner.pin(full_name, wanted));
        let found: Vec<_> =
            futures_util::stream::iter(lookups).buffered(PARALLEL_LOOKUPS).collect().await;
        let mut new = Pins::default();
        for ((full_name, wanted), found) in self.0.iter().zip(found) {
            let claim = &mut locking.claim;
            let ids = if wanted.is_in_playbook { &mut claim.used } else { &mut claim.kept };
            ids.insert((Section::Images, full_name.clone()));
            let image = match found {
                Ok(image) => image,
                Err(failure) => {
                    let fault = Some(failure.fault).filter(|_| wanted.is_required);
                    let span = wanted.span.clone();
                    problems.push(Diagnostic { fault, span, ..failure.into() });
                    continue;
                }
            };
            let old = locking.before.images.get(full_name);
            let digest = digest_of(&image);
            let state = state(digest, old.map(digest_of), &locking.lock);
            let kind = if matches!(image, LockedImage::Local(_)) { "local image " } else { "" };
            let report = format!("{} ({kind}sha256:{digest}) {state}\n", wanted.name);
            locking.reports.push((full_name.clone(), report));
            new.images.extend((old != Some(&image)).then(|| (full_name.clone(), image)));
        }
        locking.additions.push(new);
    }
}

fn digest_of(image: &LockedImage) -> Digest {
    let (LockedImage::Registry { digest, .. } | LockedImage::Local(digest)) = image;
    *digest
}

struct Pinner<'a, 'l> {
    locking: &'a Locking<'l>,
    options: &'a Options,
    run: &'a RunContext,
    /// Opened by the first image that needs it, so that a complete lock file needs no engine.
    lookup: OnceCell<ImageLookup>,
}

impl Pinner<'_, '_> {
    async fn lookup(&self) -> &ImageLookup {
        self.lookup.get_or_init(|| Box::pin(ImageLookup::new(self.run))).await
    }

    async fn pin(&self, full_name: &str, wanted: &Wanted) -> Result<LockedImage, Failure> {
        let name = &wanted.name;
        let own = ImageName::parse(name);
        // A name without a tag stands for all tags of its repository.
        let is_updated = self.locking.update.chooses(name, |given| {
            let parsed = ImageName::parse(given);
            (parsed.registry, parsed.path()) == (own.registry, own.path())
                && (parsed.repository == given || parsed.version == own.version)
        });
        let old = self.locking.before.images.get(full_name);
        let found = match old {
            Some(old) if !is_updated => self.keep(old, wanted).await,
            None if self.locking.is_locked => {
                return Err(self.locking.unpinned(&format!("the image {name}")));
            }
            _ => self.find(old, wanted).await,
        };
        found.map_err(|failure| Failure {
            message: format!("cannot pin the image {name}: {}", failure.message),
            ..failure
        })
    }

    /// Returns the pin `old`, with the platforms that it lacks.
    async fn keep(&self, old: &LockedImage, wanted: &Wanted) -> Result<LockedImage, Failure> {
        let mut image = old.clone();
        if let LockedImage::Registry { digest, platforms } = &mut image
            && wanted.platforms.iter().any(|platform| !platforms.contains_key(platform))
            && !self.options.offline
        {
            let reference = format!("{}@sha256:{digest}", wanted.name);
            platforms.extend(self.lookup().await.remote(&reference, &wanted.platforms).await?.1);
        }
        Ok(image)
    }

    async fn find(
        &self,
        old: Option<&LockedImage>,
        wanted: &Wanted,
    ) -> Result<LockedImage, Failure> {
        let lookup = self.lookup().await;
        let mut platforms = wanted.platforms.clone();
        let mut is_from_registry = wanted.always_pulls;
        if let Some(LockedImage::Registry { platforms: of_others, .. }) = old {
            platforms.extend(of_others.keys().cloned());
            is_from_registry = true;
        }
        let local = lookup.local(&wanted.name).await?;
        match local {
            Some(LocalImage { id, digest })
                if !is_from_registry && (digest.is_none() || !wanted.may_pull) =>
            {
                return Ok(LockedImage::Local(id));
            }
            Some(LocalImage { digest: Some(digest), .. }) if self.options.offline => {
                return Ok(LockedImage::Registry { digest, platforms: BTreeMap::new() });
            }
            _ if !wanted.may_pull && !is_from_registry => {
                return Err(Failure::system("it is not on this machine, and `pull` is `never`")
                    .hint("load it here, or name it by its digest"));
            }
            _ if self.options.offline => {
                return Err(Failure::system("it is not on this machine, and --offline is given"));
            }
            _ => {}
        }
        match (lookup.remote(&wanted.name, &platforms).await, local) {
            (Ok((digest, platforms)), _) => Ok(LockedImage::Registry { digest, platforms }),
            // The containerd store gives a digest to every image, even to one that was built here.
            (Err(failure), Some(LocalImage { id, digest }))
                if digest == Some(id) && !is_from_registry && is_absent(&failure) =>
            {
                Ok(LockedImage::Local(id))
            }
            (Err(failure), _) => Err(failure),
        }
    }
}

/// Whether the registry has answered, but shows no such image.
fn is_absent(failure: &Failure) -> bool {
    failure.fault == Fault::Invalid || matches!(failure.cause, Some(Cause::NoImage))
}
