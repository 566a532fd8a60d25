//! Reads a profile from `~/.aws/config` and `~/.aws/credentials`.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;

use playbook_format::paths::expand_home;
use playbook_system::run_context::RunContext;
use playbook_system::{bounded, folders};

use super::variable;

/// The settings of one section, by their names in lower case. A nested one is `OUTER.INNER`.
pub type Section = HashMap<String, String>;

pub struct Profile {
    pub name: String,
    /// The profile's settings, with those of the `services` section that it names.
    pub config: Section,
    pub credentials: Section,
}

impl Profile {
    /// Reads the profile that `AWS_PROFILE` names, which must exist, or else the default one.
    pub fn read(run: &RunContext) -> io::Result<Self> {
        let chosen = variable(run, "AWS_PROFILE").or_else(|| variable(run, "AWS_DEFAULT_PROFILE"));
        let name = chosen.unwrap_or_else(|| "default".into());
        let mut configs = read_file(run, "AWS_CONFIG_FILE", "config")?;
        let credentials =
            read_file(run, "AWS_SHARED_CREDENTIALS_FILE", "credentials")?.remove(&name);
        let is_default = name == "default";
        let config = (configs.remove(&format!("profile {name}")))
            .or_else(|| configs.remove("default").filter(|_| is_default));
        if config.is_none() && credentials.is_none() && !is_default {
            return Err(io::Error::other(format!("there is no AWS profile `{name}`")));
        }
        let mut config = config.unwrap_or_default();
        let services = config.get("services").map(|name| format!("services {name}"));
        config.extend(services.and_then(|name| configs.remove(&name)).unwrap_or_default());
        Ok(Self { name, config, credentials: credentials.unwrap_or_default() })
    }
}

/// The sections of the file that the variable `chooser` names, or else of `~/.aws/NAME`.
fn read_file(run: &RunContext, chooser: &str, name: &str) -> io::Result<HashMap<String, Section>> {
    let usual = || Some(folders::home(run)?.join(".aws").join(name));
    let path = variable(run, chooser).map(|path| expand_home(&path)).or_else(usual);
    let read = |path: PathBuf| {
        bounded::read(&path, bounded::MAX_SETTINGS_BYTES)
            .map_err(|error| bounded::cannot_read(&path, &error))
    };
    let bytes = path.filter(|path| path.is_file()).map(read).transpose()?;
    Ok(parse(&String::from_utf8_lossy(&bytes.unwrap_or_default())))
}

fn parse(text: &str) -> HashMap<String, Section> {
    let mut sections = HashMap::<_, Section>::new();
    let mut title = String::new();
    // The last setting that had no value, with its indentation.
    let mut outer: Option<(String, usize)> = None;
    for line in text.trim_start_matches('\u{feff}').lines() {
        let indentation = line.len() - line.trim_start().len();
        let line = line.trim();
        if let Some((inside, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            title = inside.replace('"', "").split_whitespace().collect::<Vec<_>>().join(" ");
            sections.entry(title.clone()).or_default();
            outer = None;
        } else if let Some((key, value)) = line.split_once('=')
            && !line.starts_with(['#', ';'])
        {
            let mut key = key.trim().to_lowercase();
            outer.take_if(|(_, own)| indentation <= *own);
            if let Some((outer, _)) = &outer {
                key = format!("{outer}.{key}");
            }
            if !value.trim().is_empty() {
                sections.entry(title.clone()).or_default().insert(key, value.trim().into());
            } else if outer.is_none() {
                outer = Some((key, indentation));
            }
        }
    }
    sections
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_may_have_a_bom_crlf_comments_and_nested_settings() {
        let sections = parse(
            "\u{feff}[ profile  lab ] # ours\r\n; region = no\r\ns3 =\r\n  Endpoint_URL = http://a\r\n\
             REGION=eu\r\nkey = a=b\r\n",
        );
        let mut settings: Vec<_> =
            sections["profile lab"].iter().map(|(key, value)| format!("{key} {value}")).collect();
        settings.sort();
        assert_eq!(settings, ["key a=b", "region eu", "s3.endpoint_url http://a"]);
    }
}
