//! `playbook run [ID...] [KEY=VALUE...] [-- ARGS]`, which becomes a `playbook FILE` in the
//! playbook's folder.

use std::env;
use std::path::Path;

use playbook_cache::Address;
use playbook_protocol::Failure;
use playbook_system::run_context::RunContext;

use super::args::Run;
use super::nearest;
use crate::shared_cache;

#[derive(clap::Args)]
#[command(
    mut_arg("file", |file| {
        file.short('f')
            .long("file")
            .required(false)
            .help("The playbook, if not the nearest playbook.yml")
    }),
    mut_arg("importer_args", |args| {
        args.index(2).value_name("ARGS").help("Words that expressions can read as `args`")
    }),
)]
pub struct Targets {
    /// The steps to run with all that they wait for, and the values to set [default: all steps]
    #[arg(index = 1, value_name = "ID|KEY=VALUE")]
    words: Vec<String>,
    #[command(flatten)]
    pub run: Run,
}

impl Targets {
    /// Makes the playbook's folder the working directory, and returns the run to start there.
    pub fn enter(self, context: &mut RunContext) -> Result<Run, Failure> {
        let Self { words, mut run } = self;
        let (settings, targets): (Vec<_>, Vec<_>) =
            words.into_iter().partition(|word| word.contains('='));
        run.input.set.extend(settings);
        run.selection.targets = targets;
        run.input.args = std::mem::take(&mut run.input.importer_args);

        let file = run.input.file.take().map_or_else(nearest::find, Ok)?;
        let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty());
        let Some((folder, name)) = folder.zip(file.file_name()) else {
            run.input.file = Some(file);
            return Ok(run);
        };
        let here = env::current_dir()?;
        for path in run.paths().into_iter().filter(|path| *path != Path::new("-")) {
            *path = here.join(&path);
        }
        if let Some(importer) = run.input.from.as_mut().filter(|from| here.join(from).is_file()) {
            *importer = here.join(&importer).to_string_lossy().into();
        }
        let cache = run.selection.cache.clone().or_else(|| context.var(shared_cache::VARIABLE));
        if let Ok(Some(Address::Folder(cache))) =
            Address::parse(&cache.unwrap_or_default(), "", &here)
        {
            run.selection.cache = Some(cache.to_string_lossy().into());
        }
        env::set_current_dir(folder).map_err(|error| {
            Failure::system(format!("cannot enter {}: {error}", folder.display()))
        })?;
        let pwd = ("PWD".into(), env::current_dir()?.into());
        let inherited = context.variables();
        let inherited = inherited.iter().map(|(name, value)| (name.into(), value.into()));
        *context = RunContext::new([pwd].into_iter().chain(inherited));
        run.input.file = Some(name.into());
        Ok(run)
    }
}
