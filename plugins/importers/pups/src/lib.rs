//! Imports the files of pups. `docs/migrating/pups.md` lists the differences from pups.

mod commands;
mod config;
mod docker;
mod flags;
mod order;
mod replace;
mod ruby;
mod shell;

use playbook_sdk::{Imported, Options, Result, json};

use self::commands::Steps;
use self::config::Config;
use self::flags::{Flags, HELP};

playbook_sdk::export!(include_str!("../plugin.json"), config: playbook_sdk::NoConfig, importer: convert);

fn convert(path: &str, text: &str, options: &Options) -> Result<Imported> {
    let mut imported = Imported { pass_exit_code: true, ..Imported::default() };
    let flags = Flags::parse(&options.args)?;
    if flags.help {
        return Ok(Imported { print: Some(HELP.into()), ..imported });
    }
    let config = Config::read(path, text, &flags, &mut imported.warnings)?;
    if flags.only_arguments {
        return Ok(Imported { print: Some(docker::run_arguments(&config)?), ..imported });
    }
    reject_accidental_host_run(&config, &flags)?;
    let mut steps = Steps::new(&config.params, &mut imported.warnings);
    for item in order::items(&config.root, &flags, steps.warnings)? {
        steps.add(&item)?;
    }
    let lines = steps.lines;
    let mut steps = steps.translated;
    let mut playbook = json!({});
    if let Some(image) = &flags.image {
        playbook["docker"] = docker::container(&config, image, &mut imported.warnings)?;
        steps.extend(
            flags.commit.as_ref().map(|name| docker::commit(&config, &playbook["docker"], name)),
        );
    }
    if !config.env.is_empty() {
        playbook["env"] = config.env.iter().cloned().collect();
    }
    playbook["steps"] = steps.into();
    importer_common::keep_literal(&mut playbook);
    Ok(Imported { playbook: Some(playbook), lines, ..imported })
}

/// Rejects a container's file unless `--image` or `--on-host` is given, since its commands would
/// reconfigure the user's own machine.
fn reject_accidental_host_run(config: &Config, flags: &Flags) -> Result<()> {
    let marker =
        ["base_image", "templates"].into_iter().find_map(|key| Some((key, config.root.get(key)?)));
    match marker.filter(|_| flags.image.is_none() && !flags.on_host) {
        Some((key, value)) => Err(value.place.error(
            format!("`{key}` marks a container's file, whose commands would run on this machine"),
            "add `-- --image NAME` to run them in a container, \
             or `-- --on-host` if this is the place",
        )),
        None => Ok(()),
    }
}
