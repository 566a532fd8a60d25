//! The functions that read the file system: `table` and `glob`. This module only checks their
//! arguments. The `World` reads the files.

use minijinja::value::{Kwargs, from_args};
use minijinja::{Error, Value};

use super::compare::{invalid, require, show};
use crate::sheet::SheetOptions;

/// What an expression asks of the file system.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum FileQuery {
    Table { path: String, options: SheetOptions },
    Glob { pattern: String },
}

impl FileQuery {
    /// Reads a call of the function `name`. Returns `None` for a function that reads no files.
    pub(super) fn of_call(name: &str, arguments: &[Value]) -> Result<Option<Self>, Error> {
        match (name, arguments) {
            ("table", [path]) => table(path, &[]).map(Some),
            ("table", [path, named]) if named.is_kwargs() => table(path, &arguments[1..]).map(Some),
            ("table", _) => Err(invalid("write it like `table('samples.csv', key='sample')`")),
            ("glob", [pattern]) => Ok(Some(Self::Glob { pattern: text("a pattern", pattern)? })),
            ("glob", _) => Err(invalid("write it like `glob('data/*.csv')`")),
            _ => Ok(None),
        }
    }

    /// The path or the pattern, as the expression gave it.
    pub fn written(&self) -> &str {
        let (Self::Table { path: written, .. } | Self::Glob { pattern: written }) = self;
        written
    }
}

fn table(path: &Value, named: &[Value]) -> Result<FileQuery, Error> {
    let (named,): (Kwargs,) = from_args(named)?;
    let separator = named.get::<Option<&str>>("separator")?.map(|given| match given.as_bytes() {
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err(invalid("`separator` is one ASCII character, such as ';' or '\\t'")),
    });
    let header = named.get::<Option<Value>>("header")?.map(|given| {
        let line = given.to_string().parse().ok().filter(|line| *line > 0);
        line.ok_or_else(|| invalid("`header` is the number of a line, counted from 1"))
    });
    let key = named.get::<Option<Value>>("key")?.map(|key| text("`key`", &key));
    named.assert_all_used()?;
    let options = SheetOptions {
        key: key.transpose()?,
        separator: separator.transpose()?,
        header: header.transpose()?,
    };
    Ok(FileQuery::Table { path: text("a sheet's path", path)?, options })
}

fn text(subject: &str, value: &Value) -> Result<String, Error> {
    match require(value)?.as_str() {
        Some("") => Err(invalid(format!("{subject} cannot be empty"))),
        Some(text) => Ok(text.into()),
        None => Err(invalid(format!("{subject} must be text, not {}", show(value)))),
    }
}
