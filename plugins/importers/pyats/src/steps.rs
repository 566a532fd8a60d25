//! Generates the playbook, which creates the build context, builds the image, and removes the
//! context.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use importer_common::{keep_literal, literal};
use playbook_sdk::{Error, Imported, Map, Result, Value, json};

use crate::context::{Origin, VARIABLES};
use crate::file::{BuildFile, Input, Repository, Source};
use crate::flags::Flags;
use crate::image::SecretFile;
use crate::text::Text;
use crate::{INSTALLATION, image};

const FOLDER: &str = "${{ folder }}";
const TEMPORARY: &str = "${{ env.TMPDIR | default('/tmp', true) }}/pyats-image.${{ facts.run_id }}";

pub fn playbook(file: &BuildFile, flags: &Flags, directory: &str) -> Result<Imported> {
    let mut steps = Steps::new(file);
    steps.make_folder(flags);
    file.inputs.iter().try_for_each(|input| steps.fetch(input))?;
    steps.discover()?;
    steps.write_installation_files();
    if !flags.dry_run {
        steps.build(flags);
    }
    let mut warnings = file.warnings.clone();
    if flags.push && flags.dry_run {
        warnings.push("`--dry-run` builds no image, so none is pushed".into());
    } else if flags.push {
        steps.push()?;
    }

    // The folder is made absolute, since a grant's relative path would start from the playbook's
    // folder.
    let absolute = |path| Path::new(directory).join(path).components().collect::<PathBuf>();
    let folder = flags.path.as_ref().map(|path| literal(&absolute(path).to_string_lossy()));
    let allow = json!({"write": [FOLDER], "exec": steps.programs, "env": VARIABLES});
    let playbook = without_empty(json!({
        "folder": folder.as_deref().unwrap_or(TEMPORARY),
        "plugins": {"pyats": {"src": "bundled:pyats", "allow": without_empty(allow)}},
        "secrets": escaped(file.secrets.declared.clone().into()),
        "steps": steps.made,
        "finally": [last_step(flags)],
    }));
    let variables = file.secrets.values.clone();
    Ok(Imported {
        playbook: Some(playbook),
        lines: steps.lines,
        warnings,
        variables,
        ..Imported::default()
    })
}

fn last_step(flags: &Flags) -> Value {
    if flags.keep_context || flags.path.is_some() {
        json!({"name": "keep the context", "run": ["echo", FOLDER]})
    } else {
        // A folder that was copied may be read-only.
        let script = format!("if [ -d {FOLDER} ]; then chmod -R u+w {FOLDER}; rm -rf {FOLDER}; fi");
        json!({"name": "remove the context", "run": script})
    }
}

struct Steps<'a> {
    file: &'a BuildFile,
    made: Vec<Value>,
    lines: Vec<usize>,
    /// The programs that the plugin's actions start, for the `exec` grant.
    programs: BTreeSet<&'static str>,
    /// The ids of the steps that clone.
    clones: Vec<String>,
    secret_files: Vec<SecretFile<'a>>,
}

impl<'a> Steps<'a> {
    fn new(file: &'a BuildFile) -> Self {
        Self {
            file,
            made: Vec::new(),
            lines: Vec::new(),
            programs: BTreeSet::new(),
            clones: Vec::new(),
            secret_files: Vec::new(),
        }
    }

    fn add(&mut self, line: usize, step: Value) {
        self.made.push(without_empty(step));
        self.lines.push(line);
    }

    fn make_folder(&mut self, flags: &Flags) {
        // The second `mkdir` fails on an earlier context, whose files must not reach this image.
        let how = if flags.path.is_some() { "-p" } else { "-m 700" };
        let own = format!("{FOLDER}/{INSTALLATION}");
        let script = format!("mkdir {how} {FOLDER}\nmkdir {own}\nmkdir {own}/requirements\n");
        self.add(1, json!({"name": "make the context", "run": script}));
    }

    fn fetch(&mut self, Input { line, to, source }: &'a Input) -> Result<()> {
        match source {
            Source::Repository(repository) => self.clone(*line, to, repository),
            Source::File(from) => {
                let origin = Origin::of(&from.public)?;
                self.programs.extend(origin.programs());
                let step = json!({
                    "name": literal(&format!("add {to}")),
                    "action": "pyats.add",
                    "from": from.template(),
                    "to": literal(to),
                    "env": (origin != Origin::Local).then(|| self.proxies(|_, _| true)),
                });
                self.add(*line, step);
            }
            Source::ForPip(text) => {
                if text.has_secret() {
                    let id = to.rsplit('/').next().unwrap_or(to);
                    self.secret_files.push(SecretFile { id, path: to, text });
                }
                self.write(*line, to, &text.public, "644");
            }
        }
        Ok(())
    }

    fn clone(&mut self, line: usize, to: &str, repository: &Repository) {
        let Repository { url, commit_id, login, ssh_key, skips_tls_check, requirements } =
            repository;
        self.programs
            .extend(["git", "sh"].into_iter().chain(ssh_key.as_ref().map(|_| "ssh-agent")));
        let mut env = self.proxies(|_, _| true);
        env.extend(skips_tls_check.then(|| ("GIT_SSL_NO_VERIFY".into(), "true".into())));
        let id = format!("clone_{}", self.clones.len() + 1);
        let step = json!({
            "name": literal(&format!("clone {to}")),
            "id": id,
            "action": "pyats.clone",
            "url": url.template(),
            "public_url": url.has_secret().then(|| literal(&url.public)),
            "to": literal(to),
            "commit_id": commit_id.as_deref().map(literal),
            "username": login.as_ref().map(|login| login.username.template()),
            "password": login.as_ref().map(|login| login.password.template()),
            "ssh_key": ssh_key.as_ref().map(Text::template),
            "requirements_to": requirements,
            "env": env,
        });
        self.add(line, step);
        self.clones.push(id);
    }

    fn discover(&mut self) -> Result<()> {
        let clones: Vec<_> =
            self.clones.iter().map(|id| format!("${{{{ steps.{id} }}}}")).collect();
        let step = json!({
            "name": "discover jobs and manifests",
            "action": "pyats.discover",
            "jobfiles": escaped(playbook_sdk::serde_json::to_value(&self.file.jobs)?),
            "repositories": clones,
        });
        self.add(self.file.line_of(&["jobfiles"]), step);
        Ok(())
    }

    /// Adds the steps that write the records, the entrypoint and the Dockerfile.
    fn write_installation_files(&mut self) {
        for (name, record) in &self.file.records {
            let step = json!({
                "name": format!("write {INSTALLATION}/{name}"),
                "action": "sys_merge",
                "path": format!("{FOLDER}/{INSTALLATION}/{name}"),
                "data": escaped(record.clone()),
            });
            // `add` would drop an empty `data`, but even an empty record must be written.
            self.made.push(step);
            self.lines.push(1);
        }
        let dockerfile = image::dockerfile(self.file, &self.secret_files);
        self.write(1, &format!("{INSTALLATION}/entrypoint.sh"), image::ENTRYPOINT, "755");
        self.write(1, &format!("{INSTALLATION}/Dockerfile"), &dockerfile, "644");
    }

    fn write(&mut self, line: usize, to: &str, contents: &str, mode: &str) {
        let step = json!({
            "name": format!("write {to}"),
            "action": "sys_file",
            "path": format!("{FOLDER}/{to}"),
            "mode": mode,
            "contents": literal(contents),
        });
        self.add(line, step);
    }

    fn build(&mut self, flags: &Flags) {
        let secrets =
            self.secret_files.iter().map(|file| (file.id.into(), file.text.template().into()));
        // Docker keeps proxy variables out of the image's history, except for `socks_proxy`.
        let args = self.proxies(|name, value| {
            !(name.eq_ignore_ascii_case("socks_proxy") && value.has_secret())
        });
        let step = json!({
            "name": "build the image",
            "action": "sys_build",
            "image": self.file.tag.as_deref().map(literal),
            "context": FOLDER,
            "dockerfile": format!("{FOLDER}/{INSTALLATION}/Dockerfile"),
            "platform": self.file.platform.as_deref().map(literal),
            "no_cache": flags.no_cache.then_some(true),
            // A server on loopback is reachable only from the host's network.
            "network": self.file.installs_from_loopback().then_some("host"),
            "args": args,
            "build_secrets": secrets.collect::<Map>(),
        });
        self.add(self.file.line_of(&["tag", "python"]), step);
    }

    fn push(&mut self) -> Result<()> {
        let tag = self.file.tag.as_deref().ok_or_else(|| {
            Error::new("`--push` needs a name for the image")
                .hint("add `tag` to the file, or `--tag NAME`")
        })?;
        let step = json!({"name": "push the image", "action": "sys_push", "image": literal(tag)});
        self.add(self.file.line_of(&["tag"]), step);
        Ok(())
    }

    fn proxies(&self, is_wanted: impl Fn(&str, &Text) -> bool) -> Map {
        let wanted = self.file.proxies.iter().filter(|(name, value)| is_wanted(name, value));
        wanted.map(|(name, value)| (name.clone(), value.template().into())).collect()
    }
}

fn escaped(mut value: Value) -> Value {
    keep_literal(&mut value);
    value
}

/// Removes the keys whose values are null, an empty list or an empty mapping.
fn without_empty(mut mapping: Value) -> Value {
    if let Value::Object(entries) = &mut mapping {
        entries.retain(|_, value| ![json!(null), json!([]), json!({})].contains(value));
    }
    mapping
}
