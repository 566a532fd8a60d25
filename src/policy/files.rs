//! Finds and reads the policy's files. One that cannot be understood refuses the run.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use playbook_wire::Fault;

use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::spec::Rules;
use crate::{folders, yaml};

const SYSTEM_FOLDER: &str = "/etc/playbook";
const NAME: &str = "policy.yml";

pub fn read(given: &[PathBuf], problems: &mut Diagnostics) -> Option<Vec<Rules>> {
    let standard = [Some(SYSTEM_FOLDER.into()), folders::configuration()];
    let present = standard.into_iter().flatten().filter(|folder| may_hold_one(folder));
    let mut own = Diagnostics::default();
    let files = (present.map(|folder| folder.join(NAME)).chain(given.iter().cloned()))
        .filter_map(|path| Some(Rules::read(&yaml::read(&path, &mut own)?, &mut own)))
        .collect();
    for problem in own.in_file_order() {
        problems.push(refusal(problem.clone()));
    }
    own.fault().is_none().then_some(files)
}

/// An error in the policy as the refusal that follows from it.
pub fn refusal(problem: Diagnostic) -> Diagnostic {
    match problem.fault {
        Some(_) => problem.fault(Fault::Refused).help("nothing runs until the policy is mended"),
        None => problem,
    }
}

/// A link to nowhere counts, and so does a folder that we may not look into.
fn may_hold_one(folder: &Path) -> bool {
    let absent = |kind| matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory);
    folder.symlink_metadata().is_ok_and(|metadata| {
        metadata.is_symlink() && !folder.exists()
            || !folder.join(NAME).symlink_metadata().is_err_and(|error| absent(error.kind()))
    })
}
