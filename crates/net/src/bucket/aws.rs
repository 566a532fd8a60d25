//! Finds the endpoint, the region and the credentials for S3, in the order in which `aws` does.

use std::io;
use std::sync::Arc;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use playbook_format::paths::expand_home;
use playbook_protocol::Tls;
use playbook_system::bounded;
use playbook_system::run_context::RunContext;

use super::aws_files::{Profile, Section};
use super::connector::Connector;
use super::credential_process::CredentialProcess;
use super::{explain, retries, settings, variable};

/// A profile with one of these settings gets its credentials from a flow that only `aws` has.
const FLOWS: [&str; 4] = ["role_arn", "sso_session", "sso_start_url", "login_session"];

pub fn open(bucket: &str, run: &RunContext) -> io::Result<AmazonS3> {
    let profile = Profile::read(run)?;
    let setting = |variables: &[&str], key: &str| {
        let given = variables.iter().find_map(|name| variable(run, name));
        given.or_else(|| profile.config.get(key).cloned())
    };
    let mut builder = settings(run, "AWS_")
        .fold(AmazonS3Builder::new(), |all, (key, value)| all.with_config(key, value))
        .with_bucket_name(bucket);
    if let Some(region) = setting(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region") {
        builder = builder.with_region(region);
    }
    let endpoints = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
    let endpoint = setting(&endpoints, "s3.endpoint_url").or_else(|| setting(&[], "endpoint_url"));
    if let Some(endpoint) = endpoint {
        builder = builder.with_config(Key::S3Endpoint, checked_url(endpoint, "endpoint")?);
    }
    let metadata = setting(&["AWS_EC2_METADATA_SERVICE_ENDPOINT"], "ec2_metadata_service_endpoint");
    if let Some(endpoint) = metadata {
        let endpoint = checked_url(endpoint, "metadata endpoint")?;
        builder = builder.with_metadata_endpoint(endpoint.trim_end_matches('/'));
    }
    let bundle = setting(&["AWS_CA_BUNDLE"], "ca_bundle");
    let authority = bundle.map(|path| bounded::read_settings(expand_home(&path))).transpose()?;
    let connector = Connector::new(run, Tls { authority, ..Tls::default() });
    let builder = with_credentials(builder, &profile, run)?;
    builder.with_retry(retries()).with_http_connector(connector).build().map_err(explain)
}

/// The library panics over an endpoint that is no URL.
fn checked_url(text: String, what: &str) -> io::Result<String> {
    let has_host = text.parse::<hyper::Uri>().is_ok_and(|uri| uri.host().is_some());
    let is_http = |url: url::Url| ["http", "https"].contains(&url.scheme());
    if has_host && text.parse().is_ok_and(is_http) {
        return Ok(text);
    }
    Err(io::Error::other(format!("the AWS {what} is not a URL such as https://s3.example:9000")))
}

fn with_credentials(
    builder: AmazonS3Builder,
    profile: &Profile,
    run: &RunContext,
) -> io::Result<AmazonS3Builder> {
    let has = |key: Key| builder.get_config_value(&key).is_some();
    let is_on = |value: Option<String>| {
        value.is_some_and(|value| ["true", "1"].contains(&value.to_lowercase().as_str()))
    };
    if has(Key::AccessKeyId) || has(Key::SecretAccessKey) {
        let parts = [Key::AccessKeyId, Key::Token].map(|key| builder.get_config_value(&key));
        check_printable(parts.iter().flatten())?;
        return Ok(builder);
    } else if is_on(builder.get_config_value(&Key::SkipSignature))
        || has(Key::WebIdentityTokenFile) && has(Key::RoleArn)
    {
        return Ok(builder);
    }
    let in_either = |key: &str| profile.credentials.get(key).or(profile.config.get(key));
    let has_keys = |section: &&Section| section.contains_key("aws_access_key_id");
    let command = if FLOWS.iter().any(|key| in_either(key).is_some()) {
        let words = ["aws", "configure", "export-credentials", "--format", "process"];
        let chosen = format!("--profile={}", profile.name);
        Some(words.map(String::from).into_iter().chain([chosen]).collect())
    } else {
        let line = in_either("credential_process").filter(|_| !has_keys(&&profile.credentials));
        line.map(|line| shlex::split(line).unwrap_or_default())
    };
    if let Some(command) = command {
        return Ok(builder.with_credentials(Arc::new(CredentialProcess::new(command, run))));
    } else if let Some(section) = [&profile.credentials, &profile.config].into_iter().find(has_keys)
    {
        let keys = [
            (Key::AccessKeyId, "aws_access_key_id"),
            (Key::SecretAccessKey, "aws_secret_access_key"),
            (Key::Token, "aws_session_token"),
        ];
        let values = keys.map(|(key, name)| Some((key, section.get(name)?)));
        check_printable(values.iter().flatten().map(|(_, value)| *value))?;
        let values = values.into_iter().flatten();
        return Ok(values.fold(builder, |all, (key, value)| all.with_config(key, value)));
    }
    let is_in_container = has(Key::ContainerCredentialsRelativeUri)
        || has(Key::ContainerCredentialsFullUri) && has(Key::ContainerAuthorizationTokenFile);
    if !is_in_container && is_on(variable(run, "AWS_EC2_METADATA_DISABLED")) {
        return Err(io::Error::other(
            "there are no AWS credentials: set AWS_PROFILE, or AWS_ACCESS_KEY_ID and \
             AWS_SECRET_ACCESS_KEY",
        ));
    }
    Ok(builder)
}

/// The library panics over a credential that cannot stand in a header.
pub fn check_printable<'a>(values: impl IntoIterator<Item = &'a String>) -> io::Result<()> {
    if values.into_iter().any(|value| value.contains(char::is_control)) {
        return Err(io::Error::other("an AWS credential has a line break or the like in it"));
    }
    Ok(())
}
