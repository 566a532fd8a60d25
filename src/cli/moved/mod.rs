//! `--detach --on HOST`: a run whose driver works on another machine.
//!
//! The user's machine plans the run and sends it off in `launch`. Its later commands copy the run's
//! record in `updates`, and bring back files in `outputs`. Each has one `link` to a process on the
//! other machine, which answers the requests of `wire` in `host`. The driver starts in `arrival`.

pub mod arrival;
pub mod commands;
pub mod host;
pub mod launch;
mod link;
mod outputs;
mod parcel;
pub mod updates;
mod wire;

/// Parses the value of `--on`, which must not pass for an option of `ssh`.
pub fn host_name(text: &str) -> Result<String, &'static str> {
    let is_name = |name: &str| {
        !name.is_empty()
            && !name.starts_with('-')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-:%".contains(c))
    };
    if text.split('@').all(is_name) && text.matches(':').count() != 1 {
        return Ok(text.into());
    }
    Err("write HOST or USER@HOST; a port belongs in ~/.ssh/config")
}
