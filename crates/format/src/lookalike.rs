//! Characters that word processors, web pages and some keyboards put in place of plain ones. No
//! reader replaces them, since text may rightly hold them. Where they would be taken for syntax, the
//! reader names them.

/// A character that a reader takes for text, and a person for syntax or for nothing at all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lookalike {
    Space,
    Invisible(char),
    Quote,
    Dash,
}

impl Lookalike {
    pub fn of(character: char) -> Option<Self> {
        match character {
            // U+2019 is left out, since it is mostly an apostrophe.
            '\u{2018}' | '\u{201A}' | '\u{201C}'..='\u{201E}' => Some(Self::Quote),
            '\u{2010}'..='\u{2014}' | '\u{2212}' => Some(Self::Dash),
            '\u{200B}' | '\u{200E}' | '\u{200F}' | '\u{202A}'..='\u{202E}' => {
                Some(Self::Invisible(character))
            }
            '\u{2060}' | '\u{FEFF}' => Some(Self::Invisible(character)),
            _ => (character.is_whitespace() && !character.is_ascii()).then_some(Self::Space),
        }
    }

    /// The lookalikes in a line of code, each with its offset. A dash counts only where it starts a
    /// word, as that of a flag does.
    pub fn in_code(code: &str) -> impl Iterator<Item = (usize, Self)> {
        code.char_indices().filter_map(|(at, character)| {
            let found = Self::of(character)?;
            let starts_word = code[..at].chars().next_back().is_none_or(char::is_whitespace)
                && code[at + character.len_utf8()..].starts_with(|c: char| !c.is_whitespace());
            (found != Self::Dash || starts_word).then_some((at, found))
        })
    }

    pub fn is_blank(self) -> bool {
        matches!(self, Self::Space | Self::Invisible(_))
    }

    pub fn name(self) -> String {
        match self {
            Self::Space => "a no-break space".into(),
            Self::Invisible(code) => format!("the invisible character U+{:04X}", u32::from(code)),
            Self::Quote => "a curly quote".into(),
            Self::Dash => "a typographic dash".into(),
        }
    }

    pub fn fix(self) -> &'static str {
        match self {
            Self::Space => "type a plain space in its place",
            Self::Invisible(_) => "remove it",
            Self::Quote => "type straight quotes",
            Self::Dash => "type `-` or `--` in its place",
        }
    }
}

/// Whether `character` is white space, or does not show at all.
pub fn is_blank(character: char) -> bool {
    character.is_whitespace() || Lookalike::of(character).is_some_and(Lookalike::is_blank)
}

/// Whether `text` starts with a curly quote that seems meant to enclose it. The closing quote may be
/// missing, since a separator inside the quotes cuts the text short. Prose that goes on after a
/// quotation does not count.
pub fn is_in_curly_quotes(text: &str) -> bool {
    let is_curly = |c| Lookalike::of(c) == Some(Lookalike::Quote);
    let is_quote = |c| is_curly(c) || matches!(c, '\u{2019}' | '"' | '\'');
    text.strip_prefix(is_curly)
        .is_some_and(|rest| rest.ends_with(is_quote) || !rest.contains(is_quote))
}
