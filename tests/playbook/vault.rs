//! The bundled `vault`, against a mock and against a real server.

use serde_json::json;

use crate::support::mock_server::{MockServer, declare};
use crate::support::{Finished, Project, Running, eventually, free_port, installed};

/// Runs a playbook that writes the secret `reference` to the file `got`.
fn fetch(project: &Project, plugins: &str, reference: &str) -> Finished {
    let secrets =
        format!("secrets: {{token: {{env: TOKEN}}, db: {{plugin: vault, ref: {reference}}}}}");
    let step = "{run: 'printf %s \"${{ secrets.db }}\" | tee got'}";
    project.write("p.yml", format!("{plugins}{secrets}\nsteps: [{step}]"));
    project.run("p.yml")
}

const TOKEN: &str = "token: '${{ secrets.token }}'";

#[test]
fn a_field_is_read_from_either_version_of_the_engine() {
    let server = MockServer::start(|request| match request.path.as_str() {
        _ if request.headers["x-vault-token"] != "right-token" => {
            (403, json!({"errors": ["permission denied"]}))
        }
        path if path.starts_with("/v1/sys/internal/ui/mounts/secret/") => {
            (200, json!({"data": {"path": "secret/", "options": {"version": "2"}}}))
        }
        "/v1/secret/data/my%20db" => {
            let data = json!({"user": "some-user", "password": "hunter2hunter2"});
            (200, json!({"data": {"data": data, "metadata": {"version": 1}}}))
        }
        "/v1/old/db" => (200, json!({"data": {"pin": 123_456}})),
        _ => (404, json!({"errors": []})),
    });
    let plugins = declare("vault", &server.url, TOKEN);
    let project = Project::new("").env("TOKEN", "right-token");
    for (reference, value) in [
        ("'secret/my db#password'", "hunter2hunter2"),
        ("{path: secret/data/my db, field: user}", "some-user"),
        ("old/db", "123456"),
    ] {
        fetch(&project, &plugins, reference).code(0).out("***");
        assert_eq!(project.read("got"), value);
    }
    for (reference, why) in [
        ("'secret/my db'", "it has `password`, `user`"),
        ("'secret/my db#pin'", "has no field `pin`"),
        ("secret/other", "there is no such secret"),
        ("secret/../sys/x", "`ref` is not valid"),
        ("{path: old/db, feild: pin}", "unknown field `feild`"),
    ] {
        fetch(&project, &plugins, reference).code(1).err_has(&[why]).err_lacks("hunter2");
    }
    let project = project.env("TOKEN", "wrong-token");
    fetch(&project, &plugins, "old/db").code(1).err_has(&["403: permission denied"]);
}

#[test]
#[ignore = "`scripts/test --all` runs it"]
fn secrets_come_from_a_real_server() {
    need!(installed("vault"));
    let address = format!("127.0.0.1:{}", free_port());
    let url = format!("http://{address}");
    let project = Project::new("").env("VAULT_ADDR", &url).env("VAULT_TOKEN", "root-token");
    let project = project.env("TOKEN", "root-token");
    let mut command = project.command("vault");
    command.args(["server", "-dev", "-dev-no-store-token", "-dev-root-token-id=root-token"]);
    command.args(["-dev-listen-address", &address]);
    let server = Running::start(command);
    eventually("the server", || server.so_far().out.contains("Root Token"));
    let role = project.shell(
        r#"{
        vault kv put secret/app/db password=first-value user=someone
        vault kv put secret/app/db password=second-value user=someone
        vault kv put secret/data/odd value=under-data
        vault kv put secret/gone value=deleted; vault kv delete secret/gone
        vault secrets enable -path=team/old -version=1 kv; vault kv put team/old/db pin=old-value
        echo 'path "secret/data/app/*" { capabilities = ["read"] }' | vault policy write app -
        vault auth enable approle; vault write auth/approle/role/app token_policies=app
        } >&2
        echo "role_id: $(vault read -field=role_id auth/approle/role/app/role-id),
              secret_id: $(vault write -f -field=secret_id auth/approle/role/app/secret-id)""#,
    );
    let by_token = declare("vault", &url, TOKEN);
    let by_role = declare("vault", &url, &format!("approle: {{{}}}", role.replace('\n', " ")));
    let by_variables =
        "plugins: {vault: {src: 'bundled:vault', allow: {net: [127.0.0.1], env: [VAULT_*]}}}\n";
    for (plugins, reference, value) in [
        (&*by_token, "secret/app/db#password", "second-value"),
        (&by_token, "secret/data/app/db#password", "second-value"),
        (&by_token, "{path: secret/app/db, field: password, version: 1}", "first-value"),
        (&by_token, "secret/app/db#*", r#"{"password":"second-value","user":"someone"}"#),
        (&by_token, "secret/data/odd", "under-data"),
        (by_variables, "team/old/db#pin", "old-value"),
        (&by_role, "secret/app/db#password", "second-value"),
        (&by_role, "secret/data/app/db#password", "second-value"),
    ] {
        fetch(&project, plugins, reference).code(0).out("***");
        assert_eq!(project.read("got"), value);
    }
    fetch(&project, &by_token, "secret/gone").code(1).err_has(&["no such secret"]);
    fetch(&project, &by_token, "{path: team/old/db, version: 1}").code(1).err_has(&["no versions"]);
    fetch(&project, &by_role, "team/old/db").code(1).err_has(&["403", "permission denied"]);
}
