//! Finds the signs in a task's code that its outputs depend on more than its key: on what stood
//! there before, on the name of the working directory, or on the user.

/// The modes in which `open` keeps what a file holds.
const APPEND_MODES: [&str; 6] = ["a", "a+", "a+b", "ab", "ab+", "at"];

/// The ways to ask for the working directory. `pwd` counts only as a word of its own.
const FOLDER_WORDS: [&str; 3] = ["$PWD", "${PWD", "pwd"];
const FOLDER_NAME_CALLS: [&str; 3] = ["cwd().name", "basename(os.getcwd(", "basename(getwd("];

/// The ways to ask whether a file is there, in languages other than the shell.
const EXISTENCE_CALLS: [&str; 5] = ["exist?(", "exists(", "existsSync(", "is_file(", "isfile("];

const HOME_CALLS: [&str; 4] = [".home(", "Dir.home", "expanduser", "homedir("];
const ACCOUNT_CALLS: [&str; 4] = ["gethostname(", "getlogin(", "getuid(", "getuser("];

/// The programs, calls and modules that set modes, or that record them.
const MODE_WORDS: [&str; 12] = [
    "chmod", "fchmod", "install", "rsync", "st_mode", "stat", "tar", "tarfile", "umask", "unzip",
    "zip", "zipfile",
];

/// The quoted names on the lines of `text` that ask whether a file is there.
pub fn tested_names(text: &str) -> impl Iterator<Item = &str> {
    let lines = text.lines().filter(|line| EXISTENCE_CALLS.iter().any(|call| line.contains(call)));
    let quoted = lines.flat_map(|line| line.split(['"', '\'']).skip(1).step_by(2));
    quoted.filter(|name| !name.is_empty())
}

/// Whether `text` reaches the home folder without naming `HOME`.
pub fn uses_home(text: &str) -> bool {
    let is_tilde = |(at, _): (usize, &str)| {
        let (before, after) = (&text[..at], &text[at + 1..]);
        let starts_word =
            before.is_empty() || before.ends_with([' ', '\n', '"', '\'', '=', ':', '<']);
        let ends_command = after.trim_start_matches(' ').chars().next();
        starts_word
            && (after.starts_with('/') || ends_command.is_none_or(|next| "\n;&|)>".contains(next)))
    };
    text.match_indices('~').any(is_tilde) || HOME_CALLS.iter().any(|call| text.contains(call))
}

pub fn asks_for_account(text: &str) -> bool {
    ACCOUNT_CALLS.iter().any(|call| text.contains(call))
}

pub fn handles_modes(text: &str) -> bool {
    let mut words = text.split(|c: char| !c.is_alphanumeric() && c != '_');
    words.any(|word| MODE_WORDS.contains(&word)) || text.contains("mkdir -m")
}

/// Whether a shell does more for `script` than to start one program, which every shell does alike.
pub fn needs_shell(script: &str) -> bool {
    script.trim().contains(['\n', ';', '&', '|', '<', '>', '(', '`', '*', '?', '['])
        || script.matches('{').count() != script.matches("${").count()
}

/// The quoted names that `text` opens for appending, as in `open("log", "a")`,
/// `Path("log").open("a")`, `to_csv("log", mode="a")` and `write(x, "log", append = TRUE)`.
pub fn appended_names(text: &str) -> Vec<&str> {
    let mut names = Vec::new();
    for line in text.lines().filter(|line| line.contains(['"', '\''])) {
        let parts: Vec<_> = line.split(['"', '\'']).collect();
        for at in (1..parts.len() - 1).step_by(2) {
            let between = parts[at + 1].trim_end();
            let mode_follows =
                between == "," || between.ends_with("mode=") || between.ends_with(").open(");
            if mode_follows && parts.get(at + 2).is_some_and(|mode| APPEND_MODES.contains(mode))
                || ["append=T", "append = T"].iter().any(|flag| between.contains(flag))
            {
                names.push(parts[at]);
            }
        }
    }
    names
}

/// Whether `text` uses the working directory's path as a value, and not just to reach files.
pub fn uses_folder_name(text: &str) -> bool {
    let is_value = |(at, word): (usize, &str)| {
        let (before, after) = (&text[..at], &text[at + word.len()..]);
        let opened = before.trim_end_matches([' ', '\t']);
        let is_command = opened.is_empty()
            || opened.ends_with(['\n', ';', '&', '`', '{'])
            || opened.ends_with("$(");
        // `$(cd "$(dirname "$0")" && pwd)` is how a script finds its own files.
        let follows_cd = opened.ends_with([';', '&']) && after.starts_with(')');
        let is_search_path = before.trim_end_matches(['"', '$', '(', '`']).ends_with("PATH=")
            || before.trim_end_matches(['$', '(', '`']).ends_with(':');
        let is_prefix = after.trim_start_matches(['}', ')', '`', '"']).starts_with(['/', ':']);
        (word != "pwd" || is_command && !follows_cd && !after.trim_start().starts_with(['=', '.']))
            && !after.starts_with(|c: char| c.is_alphanumeric() || c == '_')
            && !is_search_path
            && !is_prefix
    };
    FOLDER_WORDS.iter().any(|word| text.match_indices(word).any(is_value))
        || FOLDER_NAME_CALLS.iter().any(|call| text.contains(call))
}
