//! Converts `packages` and `pip-config` to the files that pip reads.

use importer_common::yaml::Kind;
use playbook_sdk::Result;

use super::field::Field;
use super::secrets::Secrets;
use crate::WORKSPACE;
use crate::text::Text;

pub fn requirements(packages: &Field, secrets: &mut Secrets) -> Result<Text> {
    let mut lines = Vec::new();
    for package in packages.items()? {
        let line = secrets.read_with_urls(&package)?;
        let variable =
            ["${WORKSPACE}", "$WORKSPACE"].into_iter().find(|name| line.public.starts_with(name));
        lines.push(match variable {
            Some(variable) => line.replace(variable, WORKSPACE),
            None => line,
        });
    }
    Ok(Text::lines(lines))
}

pub fn configuration(config: &Field, secrets: &mut Secrets) -> Result<Text> {
    if let Kind::Scalar { .. } = config.node.kind {
        let text = secrets.read_with_urls(config)?;
        let mut lines = text.public.lines().map(str::trim);
        let first = lines.find(|line| !line.is_empty() && !line.starts_with(['#', ';']));
        if first.is_some_and(|line| !line.starts_with('[')) {
            return Err(config.error("`pip-config` starts with no section", "put `[global]` first"));
        }
        return Ok(text);
    }
    let mut text = Text::default();
    for section in config.entries()? {
        text.append(Text::plain(&format!("[{}]\n", section.key())));
        for option in section.entries()? {
            text.append(Text::plain(&format!("{} = ", option.key().to_lowercase())));
            text.append(value(&option, secrets)?.replace("\n", "\n\t"));
            text.append(Text::plain("\n"));
        }
        text.append(Text::plain("\n"));
    }
    Ok(text)
}

fn value(option: &Field, secrets: &mut Secrets) -> Result<Text> {
    if let Kind::List(_) = option.node.kind {
        let lines = option
            .items()?
            .iter()
            .map(|item| secrets.read_with_urls(item))
            .collect::<Result<_>>()?;
        return Ok(Text::lines(lines));
    }
    option
        .python_boolean()
        .map_or_else(|| secrets.read_with_urls(option), |word| Ok(Text::plain(word)))
}
