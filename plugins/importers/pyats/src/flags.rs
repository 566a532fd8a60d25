//! Parses the command line of `pyats-image-build`.

use lexopt::prelude::*;
use playbook_sdk::{Error, Result};

pub const HELP: &str = "\
Usage: pyats-image-build [FLAGS] FILE
       playbook FILE -- [FLAGS]

  -t, --tag NAME          Name the image this, whatever the file says
  -P, --push              Push the image once it is built
  -c, --no-cache          Build every layer anew
  -k, --keep-context      Keep the build context, and print where it is
  -p, --path FOLDER       Make the build context there, and keep it
  -n, --dry-run           Make the build context, but no image
  -v, --verbose           Has no effect: the build's output is always shown
      --bake-credentials  Let `env` and `cmds` put credentials into the image
  -h, --help              Print this
";

const SHORT: [(char, &str); 8] = [
    ('t', "tag"),
    ('P', "push"),
    ('c', "no-cache"),
    ('k', "keep-context"),
    ('p', "path"),
    ('n', "dry-run"),
    ('v', "verbose"),
    ('h', "help"),
];

#[derive(Default)]
#[allow(clippy::struct_excessive_bools)]
pub struct Flags {
    pub help: bool,
    pub tag: Option<String>,
    pub push: bool,
    pub no_cache: bool,
    pub keep_context: bool,
    pub path: Option<String>,
    pub dry_run: bool,
    pub bake_credentials: bool,
}

impl Flags {
    pub fn parse(args: &[String]) -> Result<Self> {
        Self::read(args)
            .map_err(|error| Error::new(error.to_string()).hint("`--help` lists the flags"))
    }

    fn read(args: &[String]) -> std::result::Result<Self, lexopt::Error> {
        let mut flags = Self::default();
        let mut parser = lexopt::Parser::from_args(args);
        let value = |parser: &mut lexopt::Parser| {
            Ok::<_, lexopt::Error>(Some(parser.value()?.string()?).filter(|text| !text.is_empty()))
        };
        while let Some(flag) = parser.next()? {
            match full_name(&flag) {
                Some("tag") => flags.tag = value(&mut parser)?,
                Some("path") => flags.path = value(&mut parser)?,
                Some("push") => flags.push = true,
                Some("no-cache") => flags.no_cache = true,
                Some("keep-context") => flags.keep_context = true,
                Some("dry-run") => flags.dry_run = true,
                Some("bake-credentials") => flags.bake_credentials = true,
                Some("help") => flags.help = true,
                Some("verbose") => {}
                _ => return Err(flag.unexpected()),
            }
        }
        Ok(flags)
    }
}

/// Returns a flag's long name. As in Python's argparse, an unambiguous prefix is enough.
fn full_name(flag: &lexopt::Arg) -> Option<&'static str> {
    let mut fitting = SHORT.iter().filter(|(letter, name)| match flag {
        Short(given) => given == letter,
        Long(given) => name.starts_with(given),
        Value(_) => false,
    });
    match (fitting.next(), fitting.next()) {
        (Some((_, name)), None) => Some(name),
        _ => (*flag == Long("bake-credentials")).then_some("bake-credentials"),
    }
}
