//! The keys of a policy whose values are more than globs: `steps.max`, `docker.users`,
//! `docker.ports` and `plugins.signers`.

use std::io::Read;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use playbook_protocol::Port;

use super::shape::Shape::{Count, Duration, Number, Record, Size};
use super::shape::{Shape, field};
use super::{port, resources, units};
use crate::diagnostic::{Diagnostic, Diagnostics, Span};
use crate::paths::expand_home;
use crate::public_key::PublicKey;
use crate::yaml::{Entry, Node};

const MAX_KEY_FILE_BYTES: u64 = 1 << 20;

pub const STEPS: Shape = Record(&[&[field(
    "max",
    Record(&[&[
        field("gpus", Count),
        field("cpus", Number),
        field("memory", Size),
        field("timeout", Duration),
    ]]),
)]]);

/// What `steps.max` can limit. Each variant names the unit of its amounts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Measure {
    /// Whole GPUs.
    Gpus,
    /// Thousandths of a core.
    Cpus,
    /// Bytes.
    Memory,
    /// Milliseconds.
    Timeout,
}

/// One key of `steps.max`.
pub struct StepLimit {
    pub measure: Measure,
    pub amount: u64,
    pub entry: Entry,
}

impl StepLimit {
    pub(super) fn read_all(root: &Node, problems: &mut Diagnostics) -> Vec<Self> {
        let entries = root.get("steps").map_or(&[][..], |steps| steps.get_entries("max"));
        entries.iter().filter_map(|entry| Self::read(entry, problems)).collect()
    }

    /// The shape check has already reported an unknown key, and a value of another type.
    fn read(entry: &Entry, problems: &mut Diagnostics) -> Option<Self> {
        let value = &entry.value;
        let text = value.text()?;
        let (measure, amount) = match entry.name() {
            "gpus" => (Measure::Gpus, text.parse().ok()?),
            "cpus" if Number.admits(value) => {
                (Measure::Cpus, problems.ok(resources::cpus(value))?.thousandths)
            }
            "memory" if Size.admits(value) => {
                (Measure::Memory, problems.ok(resources::memory(value))?)
            }
            "timeout" => {
                let time = units::duration(text)?.as_millis();
                (Measure::Timeout, time.try_into().unwrap_or(u64::MAX))
            }
            _ => return None,
        };
        if amount == 0 && measure != Measure::Gpus {
            let message = format!("with `{}: {text}`, no step could run", entry.name());
            problems
                .push(Diagnostic::error(&value.span, message).label("remove it to set no limit"));
        }
        Some(Self { measure, amount, entry: entry.clone() })
    }
}

/// Reads an item of `docker.users`. A glob over numbers would also match names, for which an image
/// can choose any uid.
pub(super) fn user(item: &Node, problems: &mut Diagnostics) -> String {
    let text = item.text().unwrap_or("*");
    let is_name = |name: &str| {
        !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
    };
    let (name, group) = text.split_once(':').unwrap_or((text, "*"));
    let is_misspelt = name == "dynamic"
        || ["true", "false"].contains(&name)
        || ["self", "image"].contains(&name) && name != text;
    if text != "*" && (is_misspelt || !is_name(name) || group != "*" && !is_name(group)) {
        let error = Diagnostic::error(&item.span, format!("`{text}` cannot be an item of `users`"));
        problems
            .push(error.label("write `self`, `root`, `image`, `USER`, `USER:GROUP` or `USER:*`"));
    }
    text.into()
}

/// The value of `docker.ports`.
pub struct PortList {
    pub span: Span,
    rules: Vec<PortRule>,
}

/// An item of `docker.ports`, in which `None` allows any value.
#[derive(Default, PartialEq)]
struct PortRule {
    address: Option<IpAddr>,
    numbers: Option<RangeInclusive<u16>>,
    protocol: Option<String>,
}

impl PortList {
    /// Returns `None` if `docker` allows every port.
    pub(super) fn read(docker: Option<&Node>, problems: &mut Diagnostics) -> Option<Self> {
        let Entry { key, value } = docker?.entry("ports")?;
        let read = |item: &Node| {
            let text = item.text()?;
            problems.ok(PortRule::parse(text).map_err(|why| {
                Diagnostic::error(&item.span, format!("`{text}` is no port of the host: {why}"))
                    .label("write it like `8080`, `8000-8999` or `127.0.0.1:*`")
            }))
        };
        let rules: Vec<_> = value.items().iter().filter_map(read).collect();
        let allows_all = value.text().and_then(units::flag) == Some(true)
            || rules.contains(&PortRule::default());
        (!allows_all).then(|| Self { span: key.span.clone(), rules })
    }

    /// Whether `port` may be published. `usual` is the address that a port without one gets.
    pub fn allows(&self, port: &Port, usual: IpAddr) -> bool {
        self.rules.iter().any(|PortRule { address, numbers, protocol }| {
            address.is_none_or(|address| address == port.address.unwrap_or(usual))
                && protocol.as_ref().is_none_or(|protocol| *protocol == port.protocol)
                && numbers
                    .as_ref()
                    .is_none_or(|numbers| port.host.is_some_and(|host| numbers.contains(&host)))
        })
    }
}

impl PortRule {
    /// Parses `[ADDRESS:]PORT[-PORT][/PROTOCOL]`, in which the port may be `*`.
    fn parse(text: &str) -> Result<Self, &'static str> {
        let (rest, protocol) =
            text.split_once('/').map_or((text, None), |(rest, protocol)| (rest, Some(protocol)));
        if protocol.is_some_and(|protocol| !["tcp", "udp", "sctp"].contains(&protocol)) {
            return Err("the protocol must be tcp, udp or sctp");
        }
        let (address, numbers) = rest.rsplit_once(':').unwrap_or(("*", rest));
        let address = (address != "*").then(|| address.trim_matches(['[', ']']).parse::<IpAddr>());
        let address = address.transpose().map_err(|_| "the address must be an IP address")?;
        Ok(Self {
            // Whoever may listen on all addresses may listen on each.
            address: address.filter(|address| !address.is_unspecified()),
            numbers: (numbers != "*").then(|| port::range(numbers)).transpose()?,
            protocol: protocol.map(Into::into),
        })
    }
}

/// The value of `plugins.signers`.
pub struct Signers {
    pub span: Span,
    pub keys: Vec<PublicKey>,
    /// The files that keys were read from, which a run must not change.
    pub files: Vec<PathBuf>,
}

impl Signers {
    pub(super) fn read(plugins: Option<&Node>, problems: &mut Diagnostics) -> Option<Self> {
        let Entry { key, value } = plugins?.entry("signers")?;
        let mut signers = Self { span: key.span.clone(), keys: Vec::new(), files: Vec::new() };
        for (text, span) in value.items().iter().filter_map(Node::located_text) {
            let (name, contents) = if PublicKey::is_spelled_out(&text) {
                ("this key".to_owned(), Ok(text))
            } else {
                let path = span.source.folder.join(expand_home(&text));
                let mut contents = String::new();
                let read = std::fs::File::open(&path).and_then(|file| {
                    file.take(MAX_KEY_FILE_BYTES + 1).read_to_string(&mut contents)
                });
                let contents = match read {
                    Ok(size) if size as u64 > MAX_KEY_FILE_BYTES => Err("it is over 1 MiB".into()),
                    Ok(_) => Ok(contents),
                    Err(error) => Err(error.to_string()),
                };
                let name = path.display().to_string();
                signers.files.push(path);
                (name, contents)
            };
            let keys = contents
                .and_then(|text| PublicKey::parse_all(&text).map_err(|error| error.to_string()))
                .map_err(|why| {
                    Diagnostic::error(&span, format!("cannot use {name} as a signer: {why}")).label(
                        "give the path or the text of a `.pub` file of cosign or `ssh-keygen`",
                    )
                });
            signers.keys.extend(problems.ok(keys).into_iter().flatten());
        }
        Some(signers)
    }
}
