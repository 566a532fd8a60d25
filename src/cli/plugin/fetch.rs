//! `playbook plugin fetch FILE`

use playbook_driver::DriverContext;
use playbook_driver::load::{Claim, LockFile};
use playbook_format::diagnostic::{Diagnostics, escape_controls};

use crate::Options;
use crate::cli::Stop;
use crate::cli::args::Input;
use crate::cli::input::{report, stop_for};
use crate::cli::lock::{Downloads, Update, report_grants};
use crate::display::{Console, grants};
use crate::planning::{Composed, Planner};

#[derive(clap::Args)]
pub struct FetchArgs {
    #[command(flatten)]
    input: Input,
    /// Pin the current contents of the tag or URL, for all plugins and sub-workflows or the named ones
    #[arg(long, value_name = "NAME", num_args = 0.., require_equals = true)]
    #[arg(value_delimiter = ',', conflicts_with_all = ["offline", "locked"])]
    update: Option<Vec<String>>,
}

pub async fn run(args: &FetchArgs, driver: &DriverContext, console: &Console) -> Result<(), Stop> {
    let mut problems = Diagnostics::default();
    let options = args.input.options();
    let planner = Planner { path: args.input.path(), options: &options, driver };
    let lock = planner.lock_file();
    let composed = planner.compose(&mut problems).await.map_err(|why| stop_for(why, console));
    if let Ok(composed) = &composed {
        let update = Update::new(args.update.as_deref());
        Box::pin(fetch(composed, &options, &update, &lock, console, &mut problems)).await;
    }
    report(&problems, console).and(composed.map(drop))
}

async fn fetch(
    composed: &Composed,
    options: &Options,
    update: &Update<'_>,
    lock: &LockFile,
    console: &Console,
    problems: &mut Diagnostics,
) {
    let Downloads { new, ids, reports, declared } =
        Downloads::of(composed, lock, update, problems).await;
    if problems.fault().is_none() {
        update.check_names("remote plugin or sub-workflow", problems);
    }
    if problems.fault().is_some() {
        return;
    }
    if reports.is_empty() {
        tracing::info!("The playbook has no remote plugin or sub-workflow");
    }
    let mut text: String = reports.into_iter().map(|(_, report)| report).collect();
    if !ids.is_empty() {
        let mut claim = Claim::default();
        *if options.varies_playbook() { &mut claim.kept } else { &mut claim.used } = ids;
        let changed = lock.change(problems, |pins| {
            let widened = pins.add(&new);
            lock.note_use(pins, &claim);
            widened
        });
        let Some(widened) = changed else { return };
        text += &report_grants(&widened, lock);
    }
    console.print(escape_controls(&text).into());
    console.print(grants::list(&declared, console));
}
