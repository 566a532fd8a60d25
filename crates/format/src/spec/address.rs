//! The address of a remote plugin or playbook: a URL, or a reference into an OCI registry.

use std::fmt;

use playbook_protocol::{Digest, Failure};
use url::{Host, Url};

/// The place that a remote plugin or playbook is downloaded from.
#[derive(Clone)]
pub enum Address {
    Web(Url),
    Oci(OciAddress),
}

/// The parts of `oci://REGISTRY/REPOSITORY[:TAG][@DIGEST]`.
#[derive(Clone)]
pub struct OciAddress {
    pub registry: String,
    pub repository: String,
    pub tag: Option<String>,
    /// The digest of the manifest, not of the plugin.
    pub digest: Option<Digest>,
}

impl Address {
    /// Parses the address of a plugin.
    pub fn parse(text: &str) -> Result<Self, Failure> {
        Self::parse_for("plugin", "a path, `bundled:NAME`", text)
    }

    pub fn parse_for_playbook(text: &str) -> Result<Self, Failure> {
        Self::parse_for("playbook", "a path", text)
    }

    /// `local_forms` are what an error offers in place of an address.
    fn parse_for(subject: &str, local_forms: &str, text: &str) -> Result<Self, Failure> {
        let wrong = |why: &str, fix: &str| {
            Failure::invalid(format!("this is no {subject}'s address: {why}")).hint(fix)
        };
        if let Some(rest) = text.strip_prefix("oci://") {
            let fix = "write it like `oci://registry.example/team/name:1.0`";
            return OciAddress::parse(rest).map(Self::Oci).map_err(|why| wrong(why, fix));
        }
        let fix = &format!("give {local_forms}, `oci://...` or `https://...`");
        let mut url = Url::parse(text).map_err(|error| wrong(&error.to_string(), fix))?;
        url.set_fragment(None);
        match url.scheme() {
            _ if url.authority().contains('@') => {
                Err(wrong("it holds a user or a password", "use a registry, and `docker login`"))
            }
            "http" if !crate::pattern::is_loopback(&url) => {
                Err(wrong("plain HTTP is for loopback only", "use `https://`"))
            }
            "http" | "https" => Ok(Self::Web(url)),
            _ => Err(wrong("its scheme is unknown", fix)),
        }
    }

    /// Whether the address holds a digest, and so always leads to the same bytes.
    pub fn is_fixed(&self) -> bool {
        matches!(self, Self::Oci(OciAddress { digest: Some(_), .. }))
    }
}

impl OciAddress {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let (registry, rest) = text.split_once('/').ok_or("it names no repository")?;
        let (rest, digest) =
            rest.split_once('@').map_or((rest, None), |(rest, digest)| (rest, Some(digest)));
        let (repository, tag) =
            rest.split_once(':').map_or((rest, None), |(name, tag)| (name, Some(tag)));
        let digest = digest.map(|digest| {
            digest
                .strip_prefix("sha256:")
                .and_then(Digest::parse)
                .ok_or("a digest is `sha256:` and 64 digits")
        });

        let (host, port) = registry
            .rsplit_once(':')
            .filter(|_| !registry.ends_with(']'))
            .unwrap_or((registry, "1"));
        let is_host =
            Host::parse(host).is_ok_and(|parsed| parsed.to_string().eq_ignore_ascii_case(host));
        if !is_host || port.parse::<u16>().is_err() {
            return Err("it does not start with a registry's host");
        }
        let is_letter = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        let is_part = |part: &str| {
            part.starts_with(is_letter)
                && part.ends_with(is_letter)
                && part.chars().all(|c| is_letter(c) || "._-".contains(c))
        };
        if !repository.split('/').all(is_part) {
            return Err(
                "a repository has lower-case letters and digits, with `.`, `_` or `-` between them",
            );
        }
        let is_tag = |tag: &str| {
            (1..=128).contains(&tag.len())
                && !tag.starts_with(['.', '-'])
                && tag.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
        };
        if !tag.is_none_or(is_tag) {
            return Err("a tag has up to 128 letters, digits, `.`, `_` and `-`");
        }
        Ok(Self {
            registry: registry.to_lowercase(),
            repository: repository.into(),
            tag: tag.or(digest.is_none().then_some("latest")).map(Into::into),
            digest: digest.transpose()?,
        })
    }

    /// The reference to ask the registry for: the digest, or else the tag.
    pub fn version(&self) -> String {
        self.digest
            .map(|digest| format!("sha256:{digest}"))
            .or(self.tag.clone())
            .unwrap_or_default()
    }
}

/// Writes the canonical form, which policies match and the lock file stores.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Web(url) => url.fmt(f),
            Self::Oci(OciAddress { registry, repository, tag, digest }) => {
                write!(f, "oci://{registry}/{repository}")?;
                tag.iter().try_for_each(|tag| write!(f, ":{tag}"))?;
                digest.iter().try_for_each(|digest| write!(f, "@sha256:{digest}"))
            }
        }
    }
}
