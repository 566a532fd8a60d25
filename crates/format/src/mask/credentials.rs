//! Recognises the credentials that nobody has declared as secrets: in URLs, and in variables.

/// The shortest text that passes for a token.
const MIN_TOKEN: usize = 16;

/// The ends of the names of variables that hold credentials.
const CREDENTIAL_NAMES: [&str; 10] = [
    "ACCESS_KEY",
    "ACCOUNT_KEY",
    "APIKEY",
    "API_KEY",
    "PASSWD",
    "PASSWORD",
    "PRIVATE_KEY",
    "SECRET",
    "SECRET_KEY",
    "TOKEN",
];

/// Whether one part of a URL looks random, and so may be a token.
pub fn is_like_token(part: &str) -> bool {
    let count = |is_of_kind: fn(&u8) -> bool| part.bytes().filter(is_of_kind).count();
    let capitals = count(u8::is_ascii_uppercase);
    let small = count(u8::is_ascii_lowercase);
    let digits = count(u8::is_ascii_digit);
    let joints = count(|byte| b"-_".contains(byte));
    let has_mixed_case = capitals >= 3 && small >= 3;
    // A name with a date or a version has digits too, but is shorter than a UUID.
    let has_mixed_digits = digits > 0 && capitals + small > 0 && (joints == 0 || part.len() >= 32);
    part.len() >= MIN_TOKEN
        && capitals + small + digits + joints == part.len()
        && (has_mixed_case || has_mixed_digits)
}

/// The password of `url`, and what looks like a token in its user, its path or its query.
pub fn in_url(url: &str) -> Vec<&str> {
    let Some((_, rest)) = url.trim().split_once("://") else { return Vec::new() };
    let (server, rest) = rest.split_once(['/', '?']).unwrap_or((rest, ""));
    let login = server.rsplit_once('@').map_or("", |(login, _)| login);
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let parts = rest.split(['/', '?', '&', '=', '#', ':']).chain([user]);
    let tokens = parts.filter(|part| is_like_token(part));
    tokens.chain([password]).filter(|part| !part.is_empty()).collect()
}

/// The credentials in the variable `name`: all of `value` if the name says so, or else those of a
/// URL.
pub fn in_variable<'a>(name: &str, value: &'a str) -> Vec<&'a str> {
    let name = name.to_ascii_uppercase();
    if CREDENTIAL_NAMES.iter().any(|end| name.ends_with(end)) {
        return vec![value];
    }
    // A path may have a commit or a build's id, which a CI system gives every job.
    let origin = value.match_indices('/').nth(2).map_or(value, |(end, _)| &value[..end]);
    in_url(origin)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_are_told_from_names() {
        for token in
            ["aB3dEf6hIj9kLm2n", "0123456789abcdef", "3f9c0a1b-77de-4c1a-9d3e-5b6a7c8d9e0f"]
        {
            assert!(is_like_token(token), "{token}");
        }
        for name in ["python-packages-2024", "linux-aarch64", "internationalisation", "a1.tar.gz"] {
            assert!(!is_like_token(name), "{name}");
        }
    }
}
