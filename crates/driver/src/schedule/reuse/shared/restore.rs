//! Gives a task its files and its result from its entry.

use std::io;
use std::path::Path;
use std::sync::Arc;

use playbook_cache::{Cache, Entry, Kind};
use playbook_protocol::Failure;

use super::install::Staged;
use super::lookup::{Candidate, Hit};
use crate::reuse::{describe_files, name_of};
use crate::schedule::artifacts::Destination;
use crate::schedule::reuse::lineage::Fingerprint;
use crate::schedule::task::Ending;
use crate::schedule::transcript::Transcript;
use crate::schedule::{Restored, Scheduler, TaskNote};
use crate::store::{Items, Origin, StoredOutputs, Success, TaskKey};

const RESTORED: &str = "it is restored from the cache";

impl Scheduler<'_> {
    /// Returns the task's ending, or `None` if the task has to run.
    pub(in crate::schedule::reuse) async fn restore(
        &self,
        candidate: Candidate<'_>,
        destination: Option<&Destination>,
    ) -> Option<Ending> {
        let Candidate { inputs, info, writer, .. } = candidate;
        let cache = self.cache()?;
        let fetch = async {
            let Some(hit) = self.find_entry(cache, candidate).await? else { return Ok(None) };
            destination.map(Destination::check).transpose()?;
            let (entry, changes) = (Arc::clone(&hit.entry), Arc::clone(&hit.changes));
            let (outputs, run) = (Arc::clone(&writer.scope), self.plan.run().clone());
            let folder = destination.map(|destination| destination.folder.clone());
            let stage = move || changes.stage(&entry, &outputs, folder.as_deref(), &run);
            let staged = self.blocking(stage).await?;
            let lists = [
                (&staged.generated, &hit.entry.generated),
                (&staged.artifacts, &hit.entry.artifacts),
            ];
            let files = lists.into_iter().flat_map(|(paths, outputs)| {
                paths.iter().filter_map(|(at, path)| Some((path.clone(), outputs[*at].contents()?)))
            });
            let progress = |done, total| self.show_transfer("Restoring", info, done, total);
            let log = cache.download(&hit.entry, files.collect(), &progress).await?;
            Ok(Some((hit, staged, log)))
        };
        let (hit, staged, log) = match self.jobs.unless_stopped(Box::pin(fetch)).await {
            None => return Some(Failure::step("it was stopped").into()),
            Some(Ok(fetched)) => fetched?,
            Some(Err(miss)) => return self.report_miss(cache, miss, info),
        };
        let began = self.journal.borrow_mut().start_attempt(&inputs.identity.id);
        let installed = async {
            let began = began?;
            Ok::<_, Failure>((began, self.install(&hit, staged, candidate, destination).await?))
        };
        Some(match installed.await {
            Ok((began, outputs)) => {
                self.mark_used(cache, &hit.entry).await;
                self.end_restored(cache, hit, (began, outputs), &log, candidate).await
            }
            Err(failure) => failure.into(),
        })
    }

    /// Puts the `staged` files in place, which no signal interrupts. Returns the task's outputs as
    /// running it would record them, and those of its files that have only stood there.
    async fn install(
        &self,
        hit: &Hit,
        mut staged: Staged,
        Candidate { inputs, info, options, job, writer, .. }: Candidate<'_>,
        destination: Option<&Destination>,
    ) -> Result<(StoredOutputs, Items), Failure> {
        let delivered = match staged.seal_artifacts(&hit.entry)?.zip(destination) {
            Some((receiver, destination)) => {
                self.deliver(receiver, destination, true, info).await?
            }
            None => Vec::new(),
        };
        let (entry, changes) = (Arc::clone(&hit.entry), Arc::clone(&hit.changes));
        let (outputs, digests) = (Arc::clone(&writer.scope), Arc::clone(&self.digests));
        let patterns = self.output_patterns(options, job);
        let step = inputs.identity.number;
        let apply = move || {
            changes.apply(&entry, &staged).map_err(|error| {
                io::Error::other(format!(
                    "its files from the cache cannot be put in place: {error}"
                ))
            })?;
            let mut generated = Items::new();
            let mut others = Vec::new();
            for name in patterns.find()?.paths {
                match changes.describe(&entry, &outputs.locate(&name)) {
                    Some(described) => drop(generated.insert(name_of(&name), described)),
                    None => others.push(name),
                }
            }
            generated.extend(describe_files(&others, &digests, step)?);
            let is_link = |path: &Path| {
                let kind = changes.written.get(path).map(|index| &entry.generated[*index].kind);
                matches!(kind, Some(Kind::Link { .. }))
            };
            others.retain(|name| !outputs.locate(name).ancestors().any(is_link));
            let untouched = others.iter().map(|name| (name_of(name), String::new())).collect();
            let artifacts = describe_files(&delivered, &digests, step)?.into();
            let outputs =
                StoredOutputs { generated: generated.into(), artifacts, images: String::new() };
            io::Result::Ok((outputs, untouched))
        };
        Ok(tokio::task::spawn_blocking(apply).await.map_err(io::Error::other)??)
    }

    /// A user who may only read the cache needs no warning about this.
    async fn mark_used(&self, cache: &Cache, entry: &Entry) {
        let sharing = &self.sharing;
        if !self.plan.mode.only_reads_cache && !sharing.refuses_marks.get() {
            let marked = self.jobs.unless_stopped(cache.mark_used(entry.key)).await;
            sharing.refuses_marks.set(matches!(marked, Some(Err(_))));
        }
    }

    async fn end_restored(
        &self,
        cache: &Cache,
        hit: Hit,
        (began, (outputs, untouched)): (u64, (StoredOutputs, Items)),
        log: &[u8],
        Candidate { task, info, inputs, .. }: Candidate<'_>,
    ) -> Ending {
        let success = Success {
            task: inputs.identity.clone(),
            began,
            ended: began,
            key: TaskKey { declared: inputs.declared.clone(), observed: hit.observed },
            outputs: Some(outputs),
            written: Items::new(),
            untouched: untouched.into(),
            has_cleared: false,
            result: hit.stored_result,
            made_by: Some(Origin { run: self.plan.run().id().into(), task: info.id }),
        };
        let transcript = Transcript::decode(log, self.plan.run().mask(), &info.span);
        let note = TaskNote::Restored { time: self.events.elapsed(), transcript: &transcript };
        self.frontend.observer.note(info, note);
        self.recall_curve(task, &transcript.metrics).await;
        self.note_success(info, &success, false);
        self.watch_success(&success, info.step);
        self.note_makers(&success, &inputs.identity.id);
        self.claim_reused(task, info, success.clone().into());
        let digest = success.fingerprint();
        let mut journal = self.journal.borrow_mut();
        let earlier = journal.last_known_success(&inputs.identity.id).map(Success::fingerprint);
        let has_changed = earlier != Some(digest);
        task.fingerprint.set(Some(Fingerprint { has_changed, ..Fingerprint::of(digest) }));
        task.restored.set(Some(Restored::of(cache, &hit.entry).into()));
        journal.record(success, false);
        Ending::Returned(hit.result, Some(RESTORED))
    }
}
