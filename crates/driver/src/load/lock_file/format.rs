//! Reads and writes the text of a lock file. Equal pins always give equal text.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;

use playbook_format::diagnostic::{Diagnostic, did_you_mean};
use playbook_format::spec;
use playbook_format::yaml::{Entry, Node, flow_text};
use playbook_net::image_name::ImageName;
use playbook_protocol::{Digest, Pin};

use super::pins::Users;
use super::{LockedImage, LockedPackages, PinId, Pins, Section};
use crate::load::remote_grants::RecordedGrant;

/// The longest key that is written plainly. YAML accepts a longer key only after a `?`.
const MAX_PLAIN_KEY: usize = 1000;

/// Writes version 1 for as long as `playbook lock` has not touched the pins, since older releases
/// read only that.
pub fn write(pins: &Pins) -> String {
    let mut text = match pins.users {
        None => "# Written by `playbook plugin fetch`. Commit it.\nversion: 1\n".to_owned(),
        Some(_) => "# Written by `playbook lock`. Commit it.\nversion: 2\n".to_owned(),
    };
    let write_digest = |text: &mut String, digest: &Digest| {
        let _ = writeln!(text, "    sha256: \"{digest}\"");
    };
    write_section(&mut text, "plugins", &pins.plugins, write_digest);
    write_section(&mut text, "playbooks", &pins.playbooks, write_digest);
    write_section(&mut text, "grants", &pins.grants, |text, grants| {
        for grant in grants {
            grant.write(text);
        }
    });
    write_section(&mut text, "images", &pins.images, write_image);
    if let Some(Users { used_by, kept_for }) = &pins.users {
        write_section(&mut text, "used_by", used_by, write_ids);
        write_section(&mut text, "kept_for", kept_for, write_ids);
    }
    // This section comes last, since it is by far the longest.
    write_section(&mut text, "packages", &pins.packages, write_packages);
    text
}

fn write_section<T>(
    text: &mut String,
    name: &str,
    entries: &BTreeMap<String, T>,
    write_value: impl Fn(&mut String, &T),
) {
    if !entries.is_empty() {
        let _ = writeln!(text, "{name}:");
    }
    for (key, value) in entries {
        let key = flow_text(key);
        let key = if key.len() > MAX_PLAIN_KEY { format!("? {key}\n  ") } else { key };
        let _ = writeln!(text, "  {key}:");
        write_value(text, value);
    }
}

fn write_image(text: &mut String, image: &LockedImage) {
    match image {
        LockedImage::Local(id) => {
            let _ = writeln!(text, "    id: \"{id}\"");
        }
        LockedImage::Registry { digest, platforms } => {
            let _ = writeln!(text, "    sha256: \"{digest}\"");
            if !platforms.is_empty() {
                *text += "    platforms:\n";
            }
            for (platform, digest) in platforms {
                let _ = writeln!(text, "      {}: \"{digest}\"", flow_text(platform));
            }
        }
    }
}

fn write_packages(text: &mut String, LockedPackages { about, pin }: &LockedPackages) {
    let Pin { python, requirements, conda } = pin;
    let _ = writeln!(text, "    about: {}", flow_text(about));
    if !python.is_empty() {
        let _ = writeln!(text, "    python: {}", flow_text(python));
    }
    if !requirements.is_empty() {
        write_lines(text, "    ", "requirements", requirements);
    }
    if !conda.is_empty() {
        *text += "    conda:\n";
    }
    for (platform, urls) in conda {
        write_lines(text, "      ", platform, urls);
    }
}

/// Each line is an item of a list, which an editor's changes to white space cannot alter.
fn write_lines(text: &mut String, indent: &str, key: &str, lines: &str) {
    let empty = if lines.is_empty() { " []" } else { "" };
    let _ = writeln!(text, "{indent}{}:{empty}", flow_text(key));
    for line in lines.lines() {
        let _ = writeln!(text, "{indent}- {}", flow_text(line));
    }
}

fn write_ids(text: &mut String, ids: &BTreeSet<PinId>) {
    let mut last = None;
    for (section, key) in ids {
        if last.replace(section) != Some(section) {
            let _ = writeln!(text, "    {}:", section.name());
        }
        let _ = writeln!(text, "    - {}", flow_text(key));
    }
}

pub fn read(root: &Node) -> Result<Pins, Diagnostic> {
    let version = root
        .get("version")
        .ok_or_else(|| Diagnostic::error(&root.span, "this lock file has no `version`"))?;
    let digest_of = |entry: &Entry| digest(entry.value.get("sha256").unwrap_or(&entry.key));
    let grants =
        |entry: &Entry| entry.value.one_or_many().iter().map(RecordedGrant::read).collect();
    if !matches!(version.text(), Some("1" | "2")) {
        let message = "this playbook reads only versions 1 and 2 of the lock file";
        return Err(Diagnostic::error(&version.span, message).label("upgrade playbook"));
    }
    let of_version_1 = Pins {
        plugins: read_section(root, "plugins", digest_of)?,
        playbooks: read_section(root, "playbooks", digest_of)?,
        grants: read_section(root, "grants", grants)?,
        ..Pins::default()
    };
    if version.text() == Some("1") {
        return match ["images", "packages"].into_iter().find_map(|name| root.entry(name)) {
            Some(entry) => Err(Diagnostic::error(&entry.key.span, "version 1 has no such section")
                .label("write `version: 2`")),
            None => Ok(of_version_1),
        };
    }
    check_keys(
        root,
        &[&Section::ALL.map(Section::name)[..], &["version", "used_by", "kept_for"]].concat(),
    )?;
    Ok(Pins {
        images: read_section(root, "images", read_image)?,
        packages: read_section(root, "packages", read_packages)?,
        users: Some(Users {
            used_by: read_section(root, "used_by", read_ids)?,
            kept_for: read_section(root, "kept_for", read_ids)?,
        }),
        ..of_version_1
    })
}

fn read_section<T>(
    parent: &Node,
    name: &str,
    read_value: impl Fn(&Entry) -> Result<T, Diagnostic>,
) -> Result<BTreeMap<String, T>, Diagnostic> {
    if let Some(section) = parent.get(name).filter(|section| !section.is_map()) {
        return Err(Diagnostic::error(&section.span, format!("`{name}` must be a mapping")));
    }
    let read = |entry: &Entry| Ok((entry.name().into(), read_value(entry)?));
    parent.get_entries(name).iter().map(read).collect()
}

/// Fails for a key that is not `known`, which the next `playbook lock` would lose.
fn check_keys(node: &Node, known: &[&str]) -> Result<(), Diagnostic> {
    let Some(entry) = node.entries().iter().find(|entry| !known.contains(&entry.name())) else {
        return Ok(());
    };
    let fix = did_you_mean(entry.name(), known.iter().copied()).unwrap_or("remove it".into());
    Err(Diagnostic::error(&entry.key.span, format!("unknown key `{}`", entry.name())).label(fix))
}

fn digest(node: &Node) -> Result<Digest, Diagnostic> {
    spec::digest(node.text().unwrap_or_default(), &node.span)
}

fn read_image(entry: &Entry) -> Result<LockedImage, Diagnostic> {
    let full_name = ImageName::parse(entry.name()).to_string();
    if full_name != entry.name() {
        let error = Diagnostic::error(&entry.key.span, "an image is pinned under its full name");
        return Err(error.label(format!("write `{full_name}`")));
    }
    let image = &entry.value;
    if let Some(id) = image.get("id") {
        return check_keys(image, &["id"]).and(digest(id).map(LockedImage::Local));
    }
    check_keys(image, &["sha256", "platforms"])?;
    Ok(LockedImage::Registry {
        digest: digest(image.get("sha256").unwrap_or(&entry.key))?,
        platforms: read_section(image, "platforms", |entry| digest(&entry.value))?,
    })
}

fn read_packages(entry: &Entry) -> Result<LockedPackages, Diagnostic> {
    digest(&entry.key)?;
    let packages = &entry.value;
    check_keys(packages, &["about", "python", "requirements", "conda"])?;
    let Some(about) = packages.get_text("about") else {
        return Err(Diagnostic::error(&entry.key.span, "these packages have no `about`"));
    };
    let lines = |entry: &Entry| -> Result<String, Diagnostic> {
        Ok(texts(&entry.value, entry.name())?.into_iter().flat_map(|line| [line, "\n"]).collect())
    };
    let pin = Pin {
        python: packages.get_text("python").unwrap_or_default().into(),
        requirements: packages.entry("requirements").map(lines).transpose()?.unwrap_or_default(),
        conda: read_section(packages, "conda", lines)?,
    };
    if pin.requirements.is_empty() && !pin.python.is_empty() {
        return Err(Diagnostic::error(&entry.key.span, "these packages have no `requirements`"));
    }
    Ok(LockedPackages { about: about.into(), pin })
}

fn read_ids(entry: &Entry) -> Result<BTreeSet<PinId>, Diagnostic> {
    if !entry.value.is_map() {
        return Err(Diagnostic::error(
            &entry.key.span,
            "this playbook must have a mapping of pins",
        ));
    }
    check_keys(&entry.value, &Section::ALL.map(Section::name))?;
    let mut ids = BTreeSet::new();
    for section in Section::ALL {
        if let Some(list) = entry.value.get(section.name()) {
            ids.extend(texts(list, section.name())?.into_iter().map(|key| (section, key.into())));
        }
    }
    Ok(ids)
}

fn texts<'n>(list: &'n Node, name: &str) -> Result<Vec<&'n str>, Diagnostic> {
    let invalid =
        |node: &Node| Diagnostic::error(&node.span, format!("`{name}` must be a list of texts"));
    if !list.is_list() {
        return Err(invalid(list));
    }
    list.items().iter().map(|item| item.text().ok_or_else(|| invalid(item))).collect()
}
