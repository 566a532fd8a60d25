use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use playbook_wire::Progress;

/// A progress bar on the terminal. Dropping it clears its line.
pub struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template(
            "{msg} [{wide_bar}] {bytes}/{total_bytes} {bytes_per_sec}",
        )
        .map_or_else(|_| ProgressStyle::default_bar(), |style| style.progress_chars("=> "));
        Self(ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear))
    }

    pub fn show(&self, progress: Progress) {
        self.0.update(|state| {
            state.set_len(progress.total);
            state.set_pos(progress.done);
        });
        self.0.set_message(progress.label);
    }
}
