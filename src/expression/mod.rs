//! `${{ expression }}`: finding it in text, evaluating it, and keeping its value text in a script.

mod bridge;
mod expander;
mod missing;
mod places;
mod references;
mod shell;
mod spelling;
mod template;
mod world;

pub use expander::Expander;
pub use references::{mentions, refuse_secrets};
pub use shell::{Script, Word};
pub use template::{in_double_quotes, is_whole, literal, mark, place_of_value};
pub use world::{Halt, Need, Root, World};
