//! The actions that an imported playbook calls on the host while it runs.

mod archive;
mod collect;
mod package;
mod pypirc;
mod results;
mod upload;

pub use self::archive::{Archive, Packing};
pub use self::collect::{INCOMING, MODES, Rule, collect};
pub use self::pypirc::Section;
pub use self::results::{LOG, clean_caches, prepare, record_image};
pub use self::upload::{basic_login, upload};
