//! Source texts, and positions in them.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A text that errors can point into.
pub struct Source {
    /// The path as the user gave it, or a name such as `--set x`.
    pub name: String,
    /// The folder that relative paths in the text start from.
    pub folder: PathBuf,
    /// The text, with `\n` for every line break.
    pub text: String,
    is_file: bool,
}

impl Source {
    pub fn file(path: &Path, text: String) -> Arc<Self> {
        Arc::new(Self {
            name: path.display().to_string(),
            folder: path.parent().map(Path::to_owned).unwrap_or_default(),
            text,
            is_file: true,
        })
    }

    /// Creates the source of a downloaded file, whose relative paths start from `folder`.
    pub fn remote(address: String, folder: &Path, text: String) -> Arc<Self> {
        Arc::new(Self { name: address, folder: folder.into(), text, is_file: true })
    }

    /// Creates a source that is not a file.
    pub fn named(name: impl Into<String>, text: impl Into<String>) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            folder: PathBuf::new(),
            text: text.into(),
            is_file: false,
        })
    }

    /// Returns line `number`, counted from 1.
    pub fn line(&self, number: usize) -> &str {
        let mut lines = self.text.split('\n');
        lines.nth(number.saturating_sub(1)).unwrap_or_default()
    }
}

/// A range within one line of a source. A span prints as `file:line`, or as the source's name if
/// the source is not a file.
#[derive(Clone)]
pub struct Span {
    pub source: Arc<Source>,
    line: u32,
    column: u32,
    width: u32,
    /// Whether the value at this span is hidden in the contexts that a run shows.
    pub is_private: bool,
    /// Whether the value was computed from a secret or an inherited variable. Only the digest of
    /// such a value is stored.
    pub is_sensitive: bool,
    /// Whether the text at this span names the `key` column of a sheet. See `Node::label`.
    pub is_key_column: bool,
}

impl Span {
    pub const REST_OF_LINE: usize = usize::MAX;

    /// `line` counts from 1. `column` and `width` count characters, from 0.
    pub fn new(source: &Arc<Source>, line: usize, column: usize, width: usize) -> Self {
        let saturate = |number| u32::try_from(number).unwrap_or(u32::MAX);
        Self {
            source: Arc::clone(source),
            line: saturate(line),
            column: saturate(column),
            width: saturate(width),
            is_private: false,
            is_sensitive: false,
            is_key_column: false,
        }
    }

    /// The span of the character at a byte offset in the source's text.
    pub fn at_offset(source: &Arc<Source>, offset: usize) -> Self {
        let before = &source.text[..offset];
        let column = before.chars().rev().take_while(|&c| c != '\n').count();
        Self::new(source, before.matches('\n').count() + 1, column, 1)
    }

    /// Returns this span, marked private or sensitive if `origin` is. Use it for a value that is
    /// computed from the value at `origin`.
    #[must_use]
    pub fn with_secrecy_of(mut self, origin: &Self) -> Self {
        self.is_private |= origin.is_private;
        self.is_sensitive |= origin.is_sensitive;
        self
    }

    pub fn line(&self) -> usize {
        self.line as usize
    }

    pub fn column(&self) -> usize {
        self.column as usize
    }

    pub fn width(&self) -> usize {
        self.width as usize
    }

    pub fn position(&self) -> (&str, u32, u32) {
        (&self.source.name, self.line, self.column)
    }
}

impl PartialEq for Span {
    fn eq(&self, other: &Self) -> bool {
        self.position() == other.position()
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source.name)?;
        if self.source.is_file {
            write!(f, ":{}", self.line)?;
        }
        Ok(())
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}:{}", self.column + 1)
    }
}
