//! `playbook why PATH`

mod explanation;
mod makers;
mod upstream;

use std::path::{Path, PathBuf};

use indexmap::IndexSet;
use playbook_agent::actions::digest_of_file;
use playbook_driver::DriverContext;
use playbook_driver::history::History;
use playbook_driver::reuse::Patterns;
use playbook_format::paths;
use playbook_protocol::{Failure, Fault};

use self::explanation::Explanation;
use self::makers::{Makers, joined};
use crate::display::Console;

#[derive(clap::Args)]
pub struct Args {
    /// A file or folder that a step has listed under `generates` or `artifacts`
    path: PathBuf,
    /// Show every task, value and file, and not only the first of each
    #[arg(long)]
    all: bool,
}

pub fn run(args: &Args, driver: &DriverContext, console: &Console) -> Result<(), Failure> {
    let here = paths::resolve(".".as_ref());
    let typed = joined(&here, &args.path);
    let resolved = paths::resolve(&args.path);
    // A run belongs to the folder where it was started, which mostly holds its outputs.
    let folders: IndexSet<_> =
        [&here, &typed, &resolved].into_iter().flat_map(|path| path.ancestors()).collect();
    let mut makers = Makers::default();
    for folder in folders {
        makers.add(&History::of(&driver.run, folder)?);
    }
    let files = match [&typed, &resolved].into_iter().find(|path| makers.knows(path)) {
        Some(file) => vec![file.clone()],
        None if resolved.is_dir() => {
            let included = vec![globset::escape(&typed.to_string_lossy())];
            let found = Patterns { included, ..Patterns::default() }.find()?;
            found.paths.iter().map(|path| joined(&here, path)).collect()
        }
        None => Vec::new(),
    };
    if !files.iter().any(|file| makers.knows(file)) {
        let path = args.path.display();
        let message = format!("no recorded run has made {path}");
        return Err(Failure::new(Fault::Usage, message).hint(if resolved.exists() {
            "playbook knows the files that a step writes and lists under `generates` or `artifacts`"
        } else {
            "there is no such file either: check the path"
        }));
    }
    let explanation = Explanation::new(History::here(&driver.run)?, &makers, &here, args.all);
    console.print(explanation.of(&files)?);
    Ok(())
}

/// How a file stands now.
enum Contents {
    /// The file's digest in hex.
    Digest(String),
    /// Why there is no digest, as in "is gone".
    Unknown(String),
}

impl Contents {
    fn of(path: &Path) -> Self {
        match path
            .metadata()
            .and_then(|file| file.is_file().then(|| digest_of_file(path)).transpose())
        {
            Ok(digest) => Self::Digest(digest.map(|digest| digest.to_string()).unwrap_or_default()),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                Self::Unknown("is gone".into())
            }
            Err(error) => Self::Unknown(format!("cannot be read ({})", error.kind())),
        }
    }

    fn digest(&self) -> &str {
        if let Self::Digest(digest) = self { digest } else { "" }
    }

    /// Words for the file's state, given whether its digest `is_same` as the recorded one.
    fn state(&self, is_same: bool) -> &str {
        match self {
            Self::Digest(_) if is_same => "is unchanged",
            Self::Digest(_) => "has changed since",
            Self::Unknown(why) => why,
        }
    }
}
