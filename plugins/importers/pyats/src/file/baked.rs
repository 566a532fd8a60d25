//! `env` and `cmds`, whose text becomes part of the image.

use playbook_sdk::Result;

use super::field::Field;
use super::secrets::Secrets;
use super::variables::Filled;
use crate::flags::Flags;
use crate::url::sounds_secret;

#[derive(Default)]
pub struct Baked {
    pub env: Vec<(String, String)>,
    /// Lines of a Dockerfile.
    pub before_pip: String,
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
            let filled = Filled::of(field)?;
            if flags.bake_credentials {
                return Ok(filled.text);
            } else if secrets.leak_in(&filled) {
                return Err(field.error(
                    format!("`{}` would put a credential into the image", field.key()),
                    "give it to the container with `docker run -e`, or allow this with `--bake-credentials`",
                ));
            }
            for (_, reference) in filled.references().filter(|(_, one)| sounds_secret(one.name)) {
                let warning = format!("whoever has the image can read `{}`", reference.name);
                warnings.push(field.node.place.says(warning));
            }
            Ok(filled.text)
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
            (baked.before_pip, baked.after_pip) = (lines("pre")?, lines("post")?);
        }
        Ok(baked)
    }
}

fn variable(entry: &Field, value: &str) -> Result<(String, String)> {
    let (name, value) = (entry.key(), value.trim_end_matches(['\n', '\r']));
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
