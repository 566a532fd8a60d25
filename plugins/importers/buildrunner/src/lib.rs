//! Imports the files of Buildrunner, and implements the actions that the imported playbooks call.
//! `docs/migrating/buildrunner.md` lists the differences from Buildrunner.

mod access;
mod actions;
mod config;
mod flags;
mod identity;
mod jinja;
mod steps;
mod wildcards;

use playbook_sdk::{Error, Imported, Options, Result};

use self::access::Access;
use self::actions::{clean_caches, collect, prepare, record_image, upload};
use self::config::Loader;
use self::flags::{Flags, HELP};
use self::identity::Identity;
use self::steps::BuildInputs;

playbook_sdk::export!(
    include_str!("../plugin.json"),
    config: playbook_sdk::NoConfig,
    actions: [clean_caches, collect, prepare, record_image, upload],
    importer: convert,
);

/// Translates the file, or asks for more grants if the translation needed any that it lacks.
fn convert(path: &str, text: &str, options: &Options) -> Result<Imported> {
    let access = Access::new(options);
    let imported = translate(path, text, options, &access);
    match access.missing_grants() {
        None => imported,
        wants => Ok(Imported { wants, ..Imported::default() }),
    }
}

fn translate(path: &str, text: &str, options: &Options, access: &Access) -> Result<Imported> {
    let printed = |text| Ok(Imported { print: Some(text), ..Imported::default() });
    let flags = Flags::parse(&options.args)?;
    if flags.help {
        return printed(HELP.into());
    } else if flags.version {
        return printed(format!("{}\n", config::VERSION));
    } else if path == importer_common::NO_FILE {
        return Err(Error::new("there is no buildrunner.yaml").hint("name the file with `-f FILE`"));
    }

    let identity = Identity::new(&flags, &options.facts)?;
    let mut loader = Loader::new(access, identity.clock);
    let global = loader.global(&options.files, flags.global_config.as_deref())?;
    let variables = identity.variables(&flags, &global);
    if flags.debug {
        variables.log();
    }
    let root = loader.file(path, text, &global, &variables);
    // The rendered templates are shown before any error is returned, since they may explain it.
    let generated = loader.generated();
    if flags.print_generated_files && !generated.is_empty() {
        return printed(generated);
    } else if flags.log_generated_files {
        generated.lines().for_each(|line| playbook_sdk::info!("{line}"));
    }

    let mut warnings = loader.warnings;
    let file = config::File::of(&root?, &mut warnings)?;
    let inputs = BuildInputs {
        access,
        flags: &flags,
        global: &global,
        identity: &identity,
        variables: &variables,
        pypirc: options.files.get(steps::PYPIRC).map(String::as_str),
        uses_legacy_builder: file.use_legacy_builder != Some(false),
    };
    let imported = steps::translate(&file, &inputs, warnings)?;
    identity.require_revision()?;
    Ok(imported)
}
