//! Reads `env` and `cmds`, whose text is baked into the image, and so must hold no credentials.

use playbook_sdk::Result;

use super::field::Field;
use super::secrets::Secrets;
use super::variables::Expanded;
use crate::flags::Flags;
use crate::url::looks_secret;

#[derive(Default)]
pub struct Baked {
    pub env: Vec<(String, String)>,
    /// The Dockerfile lines of `cmds.pre`, which come before the packages are installed.
    pub before_pip: String,
    /// The Dockerfile lines of `cmds.post`, which come after the packages are installed.
    pub after_pip: String,
}

impl Baked {
    pub(super) fn read(
        top: &Field,
        secrets: &Secrets,
        flags: &Flags,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let mut text = |field: &Field| {
            let expanded = Expanded::of(field)?;
            if flags.bake_credentials {
                return Ok(expanded.text);
            } else if secrets.leaks_credential(&expanded) {
                return Err(field.error(
                    format!("`{}` would put a credential into the image", field.key()),
                    "give it to the container with `docker run -e`, \
                     or allow this with `--bake-credentials`",
                ));
            }
            for (_, reference) in expanded.references().filter(|(_, one)| looks_secret(one.name)) {
                let warning = format!("whoever has the image can read `{}`", reference.name);
                warnings.push(field.node.place.message(warning));
            }
            Ok(expanded.text)
        };
        let mut baked = Self::default();
        for entry in top.entries_of("env")? {
            let value =
                entry.python_boolean().map_or_else(|| text(&entry), |word| Ok(word.into()))?;
            baked.env.push(variable(&entry, &value)?);
        }
        if let Some(cmds) = top.get("cmds") {
            cmds.allow_only(&["pre", "post"])?;
            let mut lines = |key| cmds.get(key).map_or(Ok(String::new()), |field| text(&field));
            baked.before_pip = lines("pre")?;
            baked.after_pip = lines("post")?;
        }
        Ok(baked)
    }
}

fn variable(entry: &Field, value: &str) -> Result<(String, String)> {
    let name = entry.key();
    let value = value.trim_end_matches(['\n', '\r']);
    let is_special = |c: char| c.is_whitespace() || c.is_control() || "=\"'\\".contains(c);
    if name.is_empty() || name.contains(is_special) {
        let message = format!("`{name}` cannot be the name of a variable");
        return Err(entry.error(message, "use letters, digits and `_`"));
    } else if value.contains(['\n', '\r', '\0']) {
        let message =
            format!("`{name}` has several lines, which a Dockerfile cannot give a variable");
        return Err(entry.error(message, "copy the text in with `files`"));
    }
    Ok((name.into(), value.into()))
}
