//! An entry of `secrets`.

use crate::diagnostic::{Diagnostic, Span};
use crate::yaml::Entry;

pub struct Secret {
    pub name: String,
    pub span: Span,
    pub source: SecretSource,
}

pub enum SecretSource {
    Env(String),
    File(String),
    Run(String),
}

impl Secret {
    pub(super) fn read(entry: &Entry) -> Result<Self, Diagnostic> {
        let source = match ["env", "file", "run"]
            .map(|key| entry.value.get_text(key).map(str::to_owned))
        {
            [Some(name), None, None] if !name.is_empty() && !name.contains(['=', '\0']) => {
                SecretSource::Env(name)
            }
            [None, Some(path), None] => SecretSource::File(path),
            [None, None, Some(script)] => SecretSource::Run(script),
            _ => {
                let error = Diagnostic::error(
                    &entry.key.span,
                    format!("the secret `{}` needs one source", entry.name()),
                );
                return Err(error.label("write `{env: NAME}`, `{file: PATH}` or `{run: COMMAND}`"));
            }
        };
        Ok(Self { name: entry.name().into(), span: entry.key.span.clone(), source })
    }
}
