//! `playbook lock FILE`

mod changes;
mod downloads;
mod images;
mod packages;
mod survey;
mod update;

use std::collections::HashSet;
use std::fmt::Write as _;
use std::path::{Path, PathBuf};

pub use downloads::{Downloads, report_grants};
use playbook_driver::DriverContext;
use playbook_driver::load::{Claim, LockFile, Pins};
use playbook_format::diagnostic::{Diagnostics, escape_controls};
use playbook_format::paths;
use playbook_protocol::{Failure, Fault};
pub use update::Update;

use self::images::Images;
use self::survey::Survey;
use super::args::Input;
use super::input::{report, stop_for};
use super::{Stop, print_failure};
use crate::Options;
use crate::display::{Console, grants};
use crate::planning::{NoPlaybook, Planner};

#[derive(clap::Args)]
#[command(mut_arg("file", |file| file.help("The playbook")))]
pub struct LockArgs {
    #[command(flatten)]
    input: Input,
    /// Replace all pins, or those of the named images, packages, plugins and sub-workflows
    #[arg(long, value_name = "NAME", num_args = 0.., require_equals = true)]
    #[arg(value_delimiter = ',', conflicts_with_all = ["offline", "locked"])]
    update: Option<Vec<String>>,
    /// Also pin this image, whose name is known only in the run
    #[arg(long, value_name = "NAME", value_parser = images::parse_name)]
    image: Vec<String>,
    /// Also pin conda's packages for this platform, such as linux-aarch64
    #[arg(long, value_name = "NAME", value_parser = packages::parse_platform)]
    platform: Vec<String>,
    /// Drop all pins of this playbook that this command does not find, such as those that --set or
    /// --image has added
    #[arg(long)]
    prune: bool,
}

/// What one `playbook lock` has worked out so far.
struct Locking<'a> {
    lock: LockFile,
    /// Whether `--locked` forbids new pins.
    is_locked: bool,
    started_in: PathBuf,
    update: Update<'a>,
    /// The file's pins when the command started.
    before: &'a Pins,
    /// What is to be added to the file, in order.
    additions: Vec<Pins>,
    claim: Claim,
    /// What has become of each pin, after its key.
    reports: Vec<(String, String)>,
}

pub async fn run(args: &LockArgs, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    if args.input.path() == Path::new("-") {
        let failure = Failure::new(Fault::Usage, "a lock file belongs to a playbook's file");
        return Err(print_failure(failure.hint("save the playbook, and give its path"), console));
    }
    let options = Options { no_docker: false, ..args.input.options() };
    let planner = Planner { path: args.input.path(), options: &options, driver };
    let mut problems = Diagnostics::default();
    let locked = Box::pin(lock(args, &planner, console, &mut problems)).await;
    let locked = locked.map_err(|why| stop_for(why, console));
    report(&problems, console).and(locked)
}

/// Writes the lock file only if all has succeeded.
async fn lock(
    args: &LockArgs,
    planner: &Planner<'_>,
    console: &Console,
    problems: &mut Diagnostics,
) -> Result<(), NoPlaybook> {
    let options = planner.options;
    let lock = planner.lock_file();
    let before = lock.read(problems).ok_or(NoPlaybook::Invalid)?;
    let mut locking = Locking {
        lock,
        is_locked: options.locked,
        started_in: paths::resolve(".".as_ref()),
        update: Update::new(args.update.as_deref()),
        before: &before,
        additions: Vec::new(),
        claim: Claim::default(),
        reports: Vec::new(),
    };
    let mut survey = Box::pin(Survey::of(planner, &mut locking, problems)).await?;
    let mut images = Images::default();
    survey.images.iter().for_each(|image| images.add_needed(image));
    args.image.iter().for_each(|name| images.add_named(name));
    if !args.prune {
        images.add_kept(&locking);
    }
    Box::pin(images.pin(&mut locking, options, &planner.driver.run, problems)).await;
    // Packages are resolved in the step's image, so the plans need the images' new pins.
    let has_new_images = locking.additions.iter().any(|new| !new.images.is_empty());
    if has_new_images && !survey.plans.is_empty() && problems.fault().is_none() {
        survey = Box::pin(Survey::of(planner, &mut locking, problems)).await?;
    }
    if problems.fault().is_none() || options.locked {
        Box::pin(locking.pin_packages(&survey.plans, &args.platform, problems)).await;
    }
    if problems.fault().is_none() {
        locking.update.check_names("image, package, plugin or sub-workflow", problems);
    }
    if problems.fault().is_some() {
        return Ok(());
    }
    let claim = &mut locking.claim;
    if options.varies_playbook() {
        claim.kept.append(&mut claim.used);
    }
    claim.replaces_used = args.prune || survey.is_complete && !options.varies_playbook();
    claim.replaces_kept = args.prune;
    if let Some(text) = locking.write(problems) {
        console.print(escape_controls(&text).into());
        console.print(grants::list(&survey.plugins, console));
    }
    Ok(())
}

impl Locking<'_> {
    /// The lock file's pins, with all additions so far.
    fn pins(&self) -> Pins {
        let mut pins = self.before.clone();
        for new in &self.additions {
            pins.add(new);
        }
        pins
    }

    /// Updates the file, and returns the text that says what has changed.
    fn write(self, problems: &mut Diagnostics) -> Option<String> {
        let Self { lock, additions, claim, reports, .. } = self;
        let (widened, dropped) = lock.change(problems, |pins| {
            let before = pins.clone();
            let widened: Vec<_> = additions.iter().flat_map(|new| pins.add(new)).collect();
            (widened, lock.settle(pins, &claim, &before))
        })?;
        // Only the first profile to use a pin has seen it change.
        let mut seen = HashSet::new();
        let firsts = reports.into_iter().filter(|(key, _)| seen.insert(key.clone()));
        let mut text: String = firsts.map(|(_, report)| report).collect();
        text += &report_grants(&widened, &lock);
        for what in dropped {
            let _ = writeln!(text, "{what} is dropped, since no playbook uses it");
        }
        if text.is_empty() {
            tracing::info!("The playbook has nothing to pin");
        }
        Some(text)
    }
}
