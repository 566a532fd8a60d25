//! Masks the user's text in a record's lines, when they are written and again when the run learns
//! of another secret. Ids and statuses stay, since a short secret must not make a record unreadable.

use std::borrow::Cow;

use playbook_format::mask::{Mask, Stream};

use super::line::Line;
use super::{FileDiff, GitDiff, TaskEnd, TaskHead};

fn mask_all<'a>(mask: &Mask, texts: impl IntoIterator<Item = &'a mut String>) {
    for text in texts {
        if let Cow::Owned(masked) = mask.text(text) {
            *text = masked;
        }
    }
}

impl Line {
    /// Pieces are left to the caller, since they may be in blobs.
    pub fn mask(&mut self, mask: &Mask) {
        match self {
            Self::Start(start) => {
                mask_all(mask, start.command.iter_mut().chain(&mut start.set));
                mask_all(mask, [&mut start.playbook, &mut start.file, &mut start.folder]);
                mask_all(mask, start.branch.iter_mut().chain(&mut start.chosen));
            }
            Self::Plan { steps, sources } => {
                for step in steps {
                    mask_all(mask, step.id.iter_mut().chain([&mut step.label]));
                    mask_all(mask, &mut step.foreseen_label);
                }
                mask_all(mask, sources.iter_mut().map(|(name, _)| name));
            }
            Self::Task(head) => head.mask(mask),
            Self::Context { layers, .. } => {
                let large = layers.iter_mut().flat_map(|layer| &mut layer.large);
                mask_all(mask, large.flat_map(|(keys, _)| keys));
            }
            Self::Log { message: text, .. }
            | Self::Situation { text, .. }
            | Self::Retry { message: text, .. } => mask_all(mask, [text]),
            Self::Metric { values, .. } => values.mask(mask),
            Self::TaskEnd(end) => end.mask(mask),
            Self::Piece { .. }
            | Self::Diff(_)
            | Self::Items { .. }
            | Self::TaskStart { .. }
            | Self::CodeStart { .. }
            | Self::End(_) => {}
        }
    }
}

impl TaskHead {
    fn mask(&mut self, mask: &Mask) {
        mask_all(mask, [&mut self.label, &mut self.tag, &mut self.position.0]);
        mask_all(
            mask,
            [&mut self.image, &mut self.host, &mut self.launcher, &mut self.callee]
                .into_iter()
                .flatten(),
        );
        self.parameters.mask(mask);
    }
}

impl TaskEnd {
    fn mask(&mut self, mask: &Mask) {
        mask_all(mask, [&mut self.reason, &mut self.provenance.images]);
        mask_all(mask, self.restored.iter_mut().map(|restored| &mut restored.cache));
        for values in self.result.iter_mut().chain(&mut self.provenance.objective) {
            values.mask(mask);
        }
        if let Some(failure) = &mut self.failure {
            mask_all(mask, failure.help.iter_mut().chain([&mut failure.message]));
            mask_all(mask, &mut failure.label);
            mask_all(mask, failure.position.iter_mut().map(|position| &mut position.0));
        }
    }
}

impl GitDiff {
    pub(super) fn mask(&mut self, mask: &Mask) {
        mask_all(mask, [&mut self.top]);
        for file in &mut self.files {
            // In a patch that is not UTF-8, a secret may be spelled in Latin-1 or in UTF-8.
            mask_all(mask, [&mut file.path, &mut file.patch]);
            if file.left_out.is_none() {
                let patch = Stream::default().pass(mask, file.bytes().into(), true);
                *file = FileDiff::new(std::mem::take(&mut file.path), patch.into());
            }
        }
    }
}
