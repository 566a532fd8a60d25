//! Puts each task's output into a fold of the job's log. Folds cannot overlap, so the output of
//! concurrent tasks is held back until its turn.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use chrono::Utc;
use playbook_protocol::Stream;

use super::{Ci, command_name, defuse, github};
use crate::display::printer::Printer;

/// Output is held for no longer than this, so that a step that hangs shows where it does.
const MAX_HELD_TIME: Duration = Duration::from_secs(30);

/// The most bytes that all tasks together hold.
const MAX_HELD_BYTES: usize = 8 << 20;

/// Text that belongs to a task.
pub enum Piece {
    Output(Stream, Bytes),
    WholeLines(Stream, Bytes),
    /// playbook's own lines.
    Lines(String),
}

impl Piece {
    pub fn print(self, printer: &Printer) {
        match self {
            Self::Output(stream, bytes) => printer.output(stream, bytes),
            Self::WholeLines(stream, bytes) => printer.whole_lines(stream, bytes),
            Self::Lines(text) => printer.lines(text),
        }
    }

    fn parts(&self) -> (Stream, usize) {
        match self {
            Self::Output(stream, bytes) | Self::WholeLines(stream, bytes) => (*stream, bytes.len()),
            Self::Lines(text) => (Stream::Stderr, text.len()),
        }
    }
}

pub struct Folds {
    ci: Ci,
    printer: Printer,
    /// The running tasks, by id.
    tasks: BTreeMap<usize, FoldedTask>,
    /// The id of the task whose fold is open.
    open: Option<usize>,
    /// How many folds have been opened.
    count: usize,
}

struct FoldedTask {
    title: String,
    /// When the task's next fold begins, in seconds since 1970. GitLab shows a fold's duration.
    began: i64,
    is_continued: bool,
    held: Vec<Piece>,
    held_bytes: usize,
    held_since: Option<Instant>,
}

impl Folds {
    pub fn new(ci: Ci, printer: &Printer) -> Self {
        Self { ci, printer: printer.clone(), tasks: BTreeMap::new(), open: None, count: 0 }
    }

    /// `title` must be one line without control characters.
    pub fn begin(&mut self, id: usize, title: &str) {
        let task = FoldedTask {
            title: defuse(title).into(),
            began: Utc::now().timestamp(),
            is_continued: false,
            held: Vec::new(),
            held_bytes: 0,
            held_since: None,
        };
        self.tasks.insert(id, task);
    }

    /// Prints `piece` in its task's fold: at once if the task `is_alone`, and else later.
    pub fn write(&mut self, id: usize, piece: Piece, is_alone: bool) {
        let (stream, length) = piece.parts();
        let is_in_log = stream == Stream::Stderr || self.printer.merged;
        if length == 0 || !is_in_log || self.open == Some(id) {
            return piece.print(&self.printer);
        }
        // Another task may print the value before this one has its turn.
        if let Piece::WholeLines(stream, lines) = &piece
            && self.ci == Ci::GitHub
        {
            let is_mask = |line: &&[u8]| {
                command_name(line).is_some_and(|name| name.eq_ignore_ascii_case(b"add-mask"))
            };
            let split = || lines.split_inclusive(|byte| *byte == b'\n');
            if split().any(|line| is_mask(&line)) {
                let (masks, others): (Vec<_>, Vec<_>) = split().partition(is_mask);
                self.printer.whole_lines(*stream, masks.concat().into());
                return self.write(
                    id,
                    Piece::WholeLines(*stream, others.concat().into()),
                    is_alone,
                );
            }
        }
        let share = MAX_HELD_BYTES / self.tasks.len().max(1);
        let Some(task) = self.tasks.get_mut(&id) else {
            self.close();
            return piece.print(&self.printer);
        };
        task.held.push(piece);
        task.held_bytes += length + size_of::<Piece>();
        task.held_since.get_or_insert_with(Instant::now);
        if is_alone || task.held_bytes > share {
            self.release(id);
        }
    }

    /// Prints what the task holds, and closes its fold.
    pub fn flush(&mut self, id: usize) {
        self.release(id);
        self.close();
    }

    pub fn end(&mut self, id: usize) {
        self.flush(id);
        self.tasks.remove(&id);
    }

    pub fn release_overdue(&mut self) {
        let is_overdue = |since: Instant| since.elapsed() >= MAX_HELD_TIME;
        let overdue = self.tasks.iter().filter(|(_, task)| task.held_since.is_some_and(is_overdue));
        for id in overdue.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.release(id);
        }
    }

    /// Closes the open fold, unless it belongs to the task `id`.
    pub fn close_unless(&mut self, id: Option<usize>) {
        if self.open != id {
            self.close();
        }
    }

    pub fn close(&mut self) {
        let Some(id) = self.open.take() else { return };
        let now = Utc::now().timestamp();
        if let Some(task) = self.tasks.get_mut(&id) {
            task.began = now;
        }
        self.printer.command(match self.ci {
            Ci::GitHub => github::command("endgroup", &[], ""),
            Ci::GitLab => format!("\x1b[0Ksection_end:{now}:{}\r\x1b[0K\n", self.section()),
        });
    }

    /// Prints what the task holds in a new fold, which stays open for the task's next output.
    fn release(&mut self, id: usize) {
        if self.tasks.get(&id).is_none_or(|task| task.held.is_empty()) {
            return;
        }
        self.close();
        self.open = Some(id);
        self.count += 1;
        let section = self.section();
        let Some(task) = self.tasks.get_mut(&id) else { return };
        let title =
            format!("{}{}", task.title, if task.is_continued { " (continued)" } else { "" });
        self.printer.command(match self.ci {
            Ci::GitHub => github::command("group", &[], &title),
            Ci::GitLab => format!(
                "\x1b[0Ksection_start:{}:{section}[collapsed=true]\r\x1b[0K{title}\n",
                task.began
            ),
        });
        for piece in std::mem::take(&mut task.held) {
            piece.print(&self.printer);
        }
        task.is_continued = true;
        task.held_bytes = 0;
        task.held_since = None;
    }

    /// GitLab's name for the latest fold. One job may run playbook several times.
    fn section(&self) -> String {
        format!("playbook_{}_{}", std::process::id(), self.count)
    }
}
