//! `${{ expression }}`: finding it in text, evaluating it, and keeping its value text in a script.

mod bridge;
mod expander;
mod missing;
mod places;
mod references;
mod shell;
mod spelling;
mod template;

pub use expander::{Expander, Halt, Need, Root, World};
pub use references::mentions;
pub use shell::{Script, Word};
pub use template::{in_double_quotes, literal, mark, place_of_value};
