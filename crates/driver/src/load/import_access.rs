//! What a bundled importer may access: the same files, variables and hosts as the original tool.

use std::path::Path;
use std::sync::Arc;

use playbook_format::diagnostic::{Diagnostic, Source};
use playbook_format::paths::{expand_home, resolve};
use playbook_format::yaml;
use playbook_protocol::{Failure, Grant, Value};
use playbook_sandbox::{Reads, flag_values};
use playbook_system::process::current;
use playbook_system::run_context::RunContext;
use serde::Deserialize;

/// Changes to the folder that a flag names, as `make -C` does. Returns `file`, with a path that is
/// valid from that folder.
pub fn enter(
    file: &Arc<Source>,
    reads: &Reads,
    args: &[String],
    run: &RunContext,
) -> Result<Arc<Source>, Failure> {
    let Some(folder) = flag_values(args, &reads.chdir_flags).pop() else {
        return Ok(Arc::clone(file));
    };
    // The thread then shares its working directory with the program that embeds the run.
    if run.is_embedded() && !current::can_detach_threads() {
        let message = format!("cannot enter {}, since `unshare` is refused", folder.display());
        return Err(Failure::system(message)
            .hint("start the process in that folder, and leave the importer's flag out"));
    }
    let path = Path::new(&file.name);
    let path = path.exists().then(|| resolve(path));
    let folder = resolve(folder.as_ref());
    std::env::set_current_dir(&folder)
        .map_err(|error| Failure::invalid(format!("cannot enter {}: {error}", folder.display())))?;
    Ok(path.map_or(Arc::clone(file), |path| {
        Source::file(path.strip_prefix(folder).unwrap_or(&path), file.text.clone())
    }))
}

/// The additional folders and hosts that an importer requests after reading the file.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Wants {
    read: Vec<String>,
    net: Vec<String>,
}

impl Wants {
    /// Adds the requests in `more` to `self`, and the matching permissions to `grant`.
    pub fn extend(&mut self, more: Self, grant: &mut Grant) {
        let nearest_folder = |path: &String| {
            let mut above = Path::new(path).ancestors().take(2).filter_map(Path::to_str);
            above.find(|folder| expand_home(folder).is_dir()).map(String::from)
        };
        let folders = more.read.iter().filter_map(nearest_folder).collect();
        for (verb, granted, wanted) in
            [("read", &mut grant.read, folders), ("reach", &mut grant.net, more.net.clone())]
        {
            for item in wanted {
                if !granted.contains(&item) {
                    tracing::info!("The file leads its importer to {verb} {item}");
                    granted.push(item);
                }
            }
        }
        self.read.extend(more.read);
        self.net.extend(more.net);
    }

    pub fn to_value(&self) -> Value {
        let list = |items: &[String]| Value::List(items.iter().cloned().map(Value::Text).collect());
        Value::Map(
            [("read", &self.read), ("net", &self.net)]
                .map(|(key, items)| (Value::Text(key.into()), list(items)))
                .into(),
        )
    }
}

/// An importer's initial grant: all environment variables, the working directory, the folder of
/// `file`, and the folders that the tool's flags name.
pub fn grant(file: &Source, reads: &Reads, args: &[String]) -> Grant {
    let own = file.folder.to_str().filter(|folder| *folder != "/dev").map(String::from);
    let named = flag_values(args, &reads.folder_flags)
        .into_iter()
        .filter_map(|folder| folder.into_string().ok());
    let mut read = vec![".".to_owned()];
    for folder in own.into_iter().chain(named).filter(|folder| Path::new(folder).is_dir()) {
        if read.iter().all(|known| Path::new(known) != Path::new(&folder)) {
            read.push(folder);
        }
    }
    Grant { read, env: vec!["*".into()], ..Grant::default() }
}

/// Lists the tool's own configuration files. The importer receives their texts, because a grant
/// would expose their whole folders.
pub fn files(reads: &Reads, args: &[String]) -> Vec<String> {
    let named =
        flag_values(args, &reads.file_flags).into_iter().filter_map(|file| file.into_string().ok());
    reads.files.iter().cloned().chain(named).filter(|name| expand_home(name).exists()).collect()
}

pub fn texts(files: &[String]) -> Result<Value, Diagnostic> {
    let entry = |name: &String| {
        let source = yaml::read_source(&expand_home(name))?;
        Ok((Value::Text(name.clone()), Value::Text(source.text.clone())))
    };
    files.iter().map(entry).collect::<Result<_, _>>().map(Value::Map)
}
