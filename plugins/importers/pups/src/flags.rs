//! Parses the command line of pups.

use lexopt::prelude::*;
use playbook_sdk::{Error, Result};

pub const HELP: &str = "\
Usage: pups [FLAGS] FILE|--stdin
       playbook FILE -- [FLAGS]

  --stdin                Read documents from stdin, with _FILE_SEPERATOR_ between them
  --quiet                Leave only warnings and errors of the log
  --ignore A,B           Leave out these top-level keys
  --tags A,B             Run only the commands that have one of these tags
  --skip-tags A,B        Skip the commands that have one of these tags
  --params K=V,K=V       Set these params
  --gen-docker-run-args  Print the file's arguments for `docker run`, and run nothing
  --image NAME           Run all commands in one container of that image, as root
  --on-host              Run them on this machine, though the file describes a container
  --commit NAME          Then save that container as an image
  -h, --help             Print this
";

#[derive(Default)]
pub struct Flags {
    pub help: bool,
    pub only_arguments: bool,
    pub on_host: bool,
    pub ignore: Vec<String>,
    pub tags: Option<Vec<String>>,
    pub skip_tags: Vec<String>,
    pub params: Vec<String>,
    pub image: Option<String>,
    pub commit: Option<String>,
}

impl Flags {
    pub fn parse(args: &[String]) -> Result<Self> {
        let hint = "`--help` lists the flags";
        let flags = Self::read(args).map_err(|error| Error::new(error.to_string()).hint(hint))?;
        if flags.commit.is_some() && flags.image.is_none() {
            return Err(
                Error::new("`--commit` has no container to save").hint("add `--image NAME`")
            );
        }
        Ok(flags)
    }

    fn read(args: &[String]) -> std::result::Result<Self, lexopt::Error> {
        let mut flags = Self::default();
        let mut parser = lexopt::Parser::from_args(args);
        let list = |parser: &mut lexopt::Parser| {
            let text = parser.value()?.string()?;
            Ok::<_, lexopt::Error>(text.split_terminator(',').map(String::from).collect())
        };
        while let Some(flag) = parser.next()? {
            match flag {
                // playbook itself handles these flags.
                Long("stdin" | "quiet") => {}
                Short('h') | Long("help") => flags.help = true,
                Long("gen-docker-run-args") => flags.only_arguments = true,
                Long("on-host") => flags.on_host = true,
                Long("ignore") => flags.ignore = list(&mut parser)?,
                Long("tags") => flags.tags = Some(list(&mut parser)?),
                Long("skip-tags") => flags.skip_tags = list(&mut parser)?,
                Long("params") => flags.params = list(&mut parser)?,
                Long("image") => flags.image = Some(parser.value()?.string()?),
                Long("commit") => flags.commit = Some(parser.value()?.string()?),
                _ => return Err(flag.unexpected()),
            }
        }
        Ok(flags)
    }
}
