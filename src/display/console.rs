//! The console, through which the command prints results, diagnostics and log lines.

use std::fmt::Display;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use anstyle::Style;
use playbook_format::diagnostic::{Diagnostic, Diagnostics, count};
use playbook_format::mask::Mask;
use playbook_protocol::Stream;
use playbook_system::sync::lock;

use super::ci::{Ci, github};
use super::printer::Printer;
use super::{diagnostics, log};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Verbosity {
    /// Only warnings and errors.
    Quiet,
    Normal,
    /// Also debug lines, whole contexts with their origins, and results.
    Verbose,
    /// Also the debug lines of the libraries that playbook uses.
    Libraries,
}

/// The user's terminal, or whatever stands in its place.
#[derive(Clone)]
pub struct Console {
    pub printer: Printer,
    pub(super) verbosity: Verbosity,
    pub(super) mask: Mask,
    style: Arc<LogStyle>,
}

/// The settings of log lines, which a step may change.
struct LogStyle {
    color: AtomicBool,
    time: AtomicBool,
    /// The time to show in place of the present, while a record is replayed.
    moment: Mutex<Option<SystemTime>>,
}

impl Console {
    /// Creates the console, and makes it the destination of `tracing` events.
    pub fn install(verbosity: Verbosity, color: bool, mask: &Mask) -> io::Result<Self> {
        let style =
            Arc::new(LogStyle { color: color.into(), time: true.into(), moment: Mutex::default() });
        let console = Self { printer: Printer::start()?, verbosity, mask: mask.clone(), style };
        log::install(&console);
        Ok(console)
    }

    /// Prints a subcommand's result to stdout.
    pub fn print(&self, text: String) {
        let text = if self.printer.merged { self.printer.defused(text) } else { text };
        self.printer.output(Stream::Stdout, text.into());
    }

    /// Like `print`, for a result that need not be UTF-8, and that only a job's log gets changed.
    pub fn print_bytes(&self, bytes: Vec<u8>) {
        if self.printer.merged && self.printer.ci.is_some() {
            self.print(String::from_utf8_lossy(&bytes).into());
        } else {
            self.printer.output(Stream::Stdout, bytes.into());
        }
    }

    pub fn diagnostic(&self, diagnostic: &Diagnostic) {
        self.printer.note(
            self.mask.text(&diagnostics::render(&diagnostic.masked(&self.mask), false)).into(),
        );
        self.diagnostic_after(diagnostic, &[]);
    }

    /// Prints a diagnostic that follows a task's `last_lines`, which an annotation repeats.
    pub(super) fn diagnostic_after(&self, diagnostic: &Diagnostic, last_lines: &[String]) {
        let rendered =
            diagnostics::render(&diagnostic.masked(&self.mask), self.style.color.load(Relaxed));
        self.printer.lines(self.mask.text(&rendered).into_owned());
        if self.printer.ci == Some(Ci::GitHub)
            && let Some(command) = github::annotation(diagnostic, last_lines, &self.mask)
        {
            self.printer.command(command);
        }
    }

    pub fn diagnostics(&self, problems: &Diagnostics) {
        for diagnostic in problems.in_file_order() {
            self.diagnostic(diagnostic);
        }
        if problems.dropped() > 0 {
            self.printer.lines(format!("... and {}\n", count(problems.dropped(), "more problem")));
        }
    }

    pub(super) fn restyle(&self, time: Option<bool>, color: Option<bool>) {
        for (setting, value) in [(&self.style.time, time), (&self.style.color, color)] {
            setting.store(value.unwrap_or(setting.load(Relaxed)), Relaxed);
        }
    }

    /// Makes log lines show `moment`, or with `None` the present.
    pub fn show_time(&self, moment: Option<SystemTime>) {
        *lock(&self.style.moment) = moment;
    }

    pub(super) fn now(&self) -> SystemTime {
        lock(&self.style.moment).unwrap_or_else(SystemTime::now)
    }

    pub(super) fn shows_time(&self) -> bool {
        self.style.time.load(Relaxed)
    }

    pub(super) fn paint(&self, style: Style, text: impl Display) -> String {
        if self.style.color.load(Relaxed) {
            format!("{style}{text}{style:#}")
        } else {
            text.to_string()
        }
    }

    /// A line such as `== Output ======`.
    pub(super) fn banner(&self, title: &str) -> String {
        self.paint(
            anstyle::AnsiColor::Blue.on_default(),
            format_args!("{:=<33}", format!("== {title} ")),
        ) + "\n"
    }
}
