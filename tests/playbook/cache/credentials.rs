//! Where the settings for S3 come from.

use indoc::formatdoc;
use serde_json::json;

use super::minio::{KEY, Minio, SECRET, with_bucket, with_keys};
use super::{COPY, Team, warnings};
use crate::support::mock_server::MockServer;

#[test]
fn profiles_give_the_endpoint_and_the_credentials() {
    let minio = need!(Minio::start());
    let url = minio.url();
    let config = formatdoc! {"
        [default]
        endpoint_url = {url}
        [profile keys]
        services = local
        aws_access_key_id = {KEY}
        aws_secret_access_key = {SECRET}
        [profile program]
        endpoint_url = {url}
        credential_process = aws 'of the program'
        [profile role]
        endpoint_url = {url}
        role_arn = arn:aws:iam::1:role/ci
        [profile broken]
        endpoint_url = {url}
        credential_process = false
        [services local]
        s3 =
          endpoint_url = {url}
    "};
    let answer = json!({"Version": 1, "AccessKeyId": KEY, "SecretAccessKey": SECRET,
        "Expiration": "2999-01-01T00:00:00+00:00"});
    let keys =
        format!("[default]\r\naws_access_key_id={KEY}\r\naws_secret_access_key={SECRET}\r\n");
    let team = Team::new(COPY).with(|project| {
        let path = format!("{}:/usr/bin:/bin", project.path("../bin").display());
        let aws = format!("#!/bin/sh\necho \"$*\" >>../asked\necho '{answer}'\n");
        with_bucket(project, "")
            .env("PATH", path)
            .executable("../bin/aws", &aws)
            .file("../home/.aws/config", config)
            .file("../home/.aws/credentials", keys)
    });
    assert_eq!(warnings(&team.runs(1, "ann", "")), 0);
    let mut team = team;
    for profile in ["keys", "program", "role"] {
        team = team.with(|project| project.env("AWS_PROFILE", profile));
        team.runs(0, profile, "");
    }
    let asked = "of the program\nconfigure export-credentials --format process --profile=role\n";
    assert_eq!(team.0.read("../asked"), asked);
    for (profile, why) in [("broken", "`false`, which gives"), ("typo", "no AWS profile `typo`")] {
        team = team.with(|project| project.env("AWS_PROFILE", profile));
        assert_eq!(warnings(&team.runs(1, profile, "").err_has(&[why])), 1);
    }

    // The cache may use a key that the playbook keeps from its steps.
    let secret = "secrets: {key: {env: AWS_SECRET_ACCESS_KEY}}";
    let team = Team::new(&format!("{secret}\n{COPY}")).with(|project| with_keys(project, &url));
    assert_eq!(warnings(&team.runs(1, "ann", "--cache s3://team/other")), 0);
    team.runs(0, "bob", "--cache s3://team/other");
}

#[test]
fn the_metadata_service_is_asked_last_unless_it_is_disabled() {
    let metadata = MockServer::start(|_| (404, json!(null)));
    let team = Team::new(COPY).with(|project| {
        with_bucket(project, &metadata.url).env("AWS_EC2_METADATA_SERVICE_ENDPOINT", &metadata.url)
    });
    team.runs(1, "ann", "").err_has(&["there are no AWS credentials"]);
    assert!(metadata.take().is_empty());
    let team = team.with(|project| project.env("AWS_EC2_METADATA_DISABLED", "false"));
    assert_eq!(warnings(&team.runs(1, "bob", "")), 1);
    assert_eq!(metadata.take()[0].path, "/latest/api/token");
}

#[test]
fn wrong_settings_give_a_warning_that_names_them() {
    for (name, value, why) in [
        ("AWS_ENDPOINT_URL", "127.0.0.1:1", "endpoint is not a URL"),
        ("AWS_ACCESS_KEY_ID", "key\n", "line break"),
        ("AWS_CA_BUNDLE", "missing.pem", "missing.pem"),
    ] {
        let team = Team::new(COPY)
            .with(|project| with_keys(project, "http://127.0.0.1:1").env(name, value));
        team.runs(1, "ann", "").err_has(&[why]);
    }
}
