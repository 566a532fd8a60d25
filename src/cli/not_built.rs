//! Flags and subcommands whose names are fixed, and that this version refuses.

use std::ffi::OsString;

use playbook_wire::{Failure, Fault};

#[derive(clap::Args)]
pub struct Anything {
    #[arg(allow_hyphen_values = true)]
    words: Vec<OsString>,
}

#[derive(clap::Args)]
pub struct Flags {
    #[arg(long, hide = true)]
    offline: bool,
}

impl Flags {
    pub fn refuse(&self) -> Result<(), Failure> {
        if self.offline { Err(failure("--offline")) } else { Ok(()) }
    }
}

pub fn failure(what: &str) -> Failure {
    Failure::new(Fault::Usage, format!("`{what}` is not built yet in this version of playbook"))
        .hint("`playbook --help` lists what is")
}
