//! Works out a task's key, and says how two keys differ. A run that reuses work must give what a
//! run from nothing would, so whatever cannot be followed counts.

mod code;
mod commands;
mod files;
mod imports;
mod place;
mod reasons;
mod settings;
mod usage;
mod values;

pub use self::code::Code;
pub use self::files::{Files, Patterns, describe_files};
pub use self::imports::Listings;
pub use self::place::Place;
pub use self::reasons::{Kind, difference};
pub use self::settings::{expression_values, settings};
pub use self::usage::Subjects;
pub use self::values::Values;
