//! A text that mixes plain parts with secrets.

use importer_common::literal;
use playbook_sdk::json;

#[derive(Clone, Default)]
pub struct Text {
    /// The text without its credentials, which may be printed and stored in the image.
    pub public: String,
    /// The whole text, including its secrets.
    pub parts: Vec<Part>,
}

#[derive(Clone)]
pub enum Part {
    Plain(String),
    /// The playbook expression for a secret's value.
    Secret(String),
}

impl Text {
    pub fn plain(text: &str) -> Self {
        Self { public: text.into(), parts: vec![Part::Plain(text.into())] }
    }

    pub fn has_secret(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, Part::Secret(_)))
    }

    pub fn append(&mut self, more: Self) {
        self.public += &more.public;
        self.parts.extend(more.parts);
    }

    pub fn lines(lines: Vec<Self>) -> Self {
        let mut all = Self::default();
        for (index, line) in lines.into_iter().enumerate() {
            all.append(Self::plain(if index == 0 { "" } else { "\n" }));
            all.append(line);
        }
        all
    }

    pub fn replace(self, from: &str, to: &str) -> Self {
        if !self.public.contains(from) {
            return self;
        }
        let parts = self.parts.into_iter().map(|part| match part {
            Part::Plain(text) => Part::Plain(text.replace(from, to)),
            Part::Secret(secret) => {
                Part::Secret(format!("{secret} | replace({}, {})", json!(from), json!(to)))
            }
        });
        Self { public: self.public.replace(from, to), parts: parts.collect() }
    }

    /// Returns the whole text as a playbook value, with an expression for each secret.
    pub fn template(&self) -> String {
        let mut template = String::new();
        let mut plain = String::new();
        for part in &self.parts {
            match part {
                Part::Plain(text) => plain += text,
                Part::Secret(secret) => {
                    // A `$` just before an expression would escape it.
                    let before = plain.trim_end_matches('$');
                    let expression = match &plain[before.len()..] {
                        "" => secret.clone(),
                        dollars => format!("'{dollars}' ~ ({secret})"),
                    };
                    template.extend([&literal(before), "${{ ", &expression, " }}"]);
                    plain.clear();
                }
            }
        }
        template + &literal(&plain)
    }
}
