//! The `env` capability: environment variables, granted by name or glob.

use playbook_format::pattern::glob_matches;

pub fn visible(granted: &[String], mut variables: Vec<(String, String)>) -> Vec<(String, String)> {
    variables.retain(|(name, _)| granted.iter().any(|glob| glob_matches(glob, name)));
    variables
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_must_match_a_variables_whole_name() {
        let all = ["TOKEN", "TOKEN_2", "token", "AWS_KEY", "MY_AWS_KEY"];
        let all = all.map(|name| (name.to_owned(), String::new())).to_vec();
        let seen = visible(&["TOKEN".into(), "AWS_*".into()], all);
        assert_eq!(seen.iter().map(|(name, _)| name).collect::<Vec<_>>(), ["TOKEN", "AWS_KEY"]);
    }
}
