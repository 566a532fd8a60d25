//! Parses the command line of Buildrunner.

use lexopt::prelude::*;
use playbook_sdk::{Error, Result};

pub const HELP: &str = "\
Usage: buildrunner [FLAGS]
       playbook FILE -- [FLAGS]

  -f, --file FILE                    The file to run, in place of buildrunner.yaml
  -d, --directory DIR                The folder to build
  -c, --global-config FILE           Read this in place of the folder's .buildrunner.yaml
  -b, --build-results-directory DIR  Where artifacts go, in place of buildrunner.results
  -n, --build-number N               The build's number, in place of the time
  -s, --steps A,B                    Run only these steps
  --push                             Upload images and packages after the last step
  --local-images                     Pull only the images that are missing
  --platform OS/ARCH                 Build and run for this platform
  --disable-multi-platform           Build one platform of `platforms`
  --cleanup-images                   Remove the images that the build made
  --keep-step-artifacts              Leave earlier results in place
  --clean-cache                      Remove all caches first
  --publish-ports                    Publish the `ports` of `run`
  --docker-socket                    Give every container the Docker socket
  --container-labels K=V,K=V         Label every container
  --print-generated-files            Print what Jinja makes of the file, and run nothing
  --log-generated-files              Log that, and go on
  --no-color, --disable-timestamps   Leave those out of the log
  -x, --debug                        Log the variables, and more
  --version, -h, --help              Print the version of the format, or this
";

#[derive(Default)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent switches")]
pub struct Flags {
    pub help: bool,
    pub version: bool,
    pub global_config: Option<String>,
    pub results: Option<String>,
    pub build_number: Option<String>,
    pub steps: Vec<String>,
    pub push: bool,
    pub local_images: bool,
    pub platform: Option<String>,
    pub disable_multi_platform: bool,
    pub cleanup_images: bool,
    pub keep_step_artifacts: bool,
    pub clean_cache: bool,
    pub publish_ports: bool,
    pub docker_socket: bool,
    /// The labels for every container, each as `KEY=VALUE`.
    pub labels: Vec<String>,
    pub print_generated_files: bool,
    pub log_generated_files: bool,
    pub security_scan: Option<bool>,
    pub timeout: Option<u32>,
    pub debug: bool,
    pub no_color: bool,
    pub no_timestamps: bool,
}

impl Flags {
    pub fn parse(args: &[String]) -> Result<Self> {
        Self::read(args)
            .map_err(|error| Error::new(error.to_string()).hint("`--help` lists the flags"))
    }

    fn read(args: &[String]) -> std::result::Result<Self, lexopt::Error> {
        let mut flags = Self::default();
        let mut parser = lexopt::Parser::from_args(args);
        let text = |parser: &mut lexopt::Parser| parser.value()?.string();
        let given = |text: String| Some(text).filter(|text| !text.is_empty());
        let list = |text: String| text.split_terminator(',').map(String::from).collect::<Vec<_>>();
        while let Some(flag) = parser.next()? {
            match flag {
                Short('h') | Long("help") => flags.help = true,
                Long("version") => flags.version = true,
                Short('c') | Long("global-config") => {
                    flags.global_config = given(text(&mut parser)?);
                }
                Short('b') | Long("build-results-directory") => {
                    flags.results = given(text(&mut parser)?);
                }
                Short('n') | Long("build-number") => flags.build_number = given(text(&mut parser)?),
                Short('s') | Long("steps") => flags.steps.extend(list(text(&mut parser)?)),
                Long("push") => flags.push = true,
                Long("local-images") => flags.local_images = true,
                Long("platform") => flags.platform = given(text(&mut parser)?),
                Long("disable-multi-platform") => flags.disable_multi_platform = true,
                Long("cleanup-images") => flags.cleanup_images = true,
                Long("keep-step-artifacts") => flags.keep_step_artifacts = true,
                Long("clean-cache") => flags.clean_cache = true,
                Long("publish-ports") => flags.publish_ports = true,
                Long("docker-socket") => flags.docker_socket = true,
                Long("container-labels") => flags.labels = list(text(&mut parser)?),
                Long("print-generated-files") => flags.print_generated_files = true,
                Long("log-generated-files") => flags.log_generated_files = true,
                Long("security-scan-enabled") => {
                    flags.security_scan = Some(parser.value()?.parse()?);
                }
                // playbook itself handles `--file` and `--directory`. The other flags tune a
                // security scan, which is rejected if it is enabled.
                Short('f' | 'd')
                | Long(
                    "file"
                    | "directory"
                    | "security-scan-scanner"
                    | "security-scan-version"
                    | "security-scan-config-file"
                    | "security-scan-max-score-threshold",
                ) => drop(parser.value()?),
                // Images are kept by default.
                Long("keep-images") => {}
                Short('t') | Long("docker-timeout") => {
                    flags.timeout = Some(parser.value()?.parse()?);
                }
                Short('x') | Long("debug") => flags.debug = true,
                Long("no-color") => flags.no_color = true,
                Long("disable-timestamps") => flags.no_timestamps = true,
                _ => return Err(flag.unexpected()),
            }
        }
        match flags.labels.iter().find(|label| !label.contains('=')) {
            Some(label) => Err(format!("`{label}` of --container-labels is not KEY=VALUE").into()),
            None => Ok(flags),
        }
    }
}
