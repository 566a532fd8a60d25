//! Tests of the errors for an invalid Freight Forwarder file or command line.

use super::{FILE, ONE_DATA_CENTER, WHERE, with_file};

#[test]
fn an_invalid_service_key_is_reported_at_its_line() {
    for (keys, message, hint) in [
        ("prots: ['1:1']", "a service has no key `prots`", "did you mean `ports`?"),
        ("detach: 'yes'", "`detach` must be true or false", "detach: true"),
        ("env_vars: {A: b}", "`env_vars` must be a list", "env_vars: ["),
        ("env_vars: [A]", "`A` has no value", "NAME=VALUE"),
        ("cmd: echo 'x", "a quote in this command is not closed", "close it"),
        ("links: [dbb]", "there is no service `dbb`", "did you mean `db`?"),
        ("volumes_from: db:rx", "`db:rx` names no volumes", "NAME:ro"),
        ("volumes: ['/a:/b']", "`/a:/b` is no path in the container", "binds"),
        ("lxc_conf: {a: b}", "`lxc_conf` is not supported", "remove it"),
        ("ulimits: [{name: nofile}]", "this ulimit has no value", "soft"),
        ("export_to: nowhere", "`nowhere` is no alias under `registries`", "docker_hub, default"),
        ("image: host.example/a/b", "`host.example` is no alias under `registries`", "docker_hub"),
    ] {
        with_file(&format!("db: {{image: a/db}}\napi:\n  image: a/b\n  {keys}\n{ONE_DATA_CENTER}"))
            .run(&format!("import {FILE} -- export {WHERE} --service api"))
            .code(3)
            .err_has(&[&format!("{FILE}:7: {message}"), hint]);
    }
}

#[test]
fn the_whole_file_is_validated_even_with_no_command() {
    for (text, message) in [
        ("", ":1: `environments` is missing"),
        ("project: web shop", ":5: the project `web shop` cannot be part of a container's name"),
        ("registrys: {a: b}", ":5: `registrys` is taken for a service"),
        ("environments: {qa: {local: }}", ":5: `qa` is no environment, service or host"),
        ("environments: {dev: [local]}", ":5: `dev` is no mapping"),
        ("environments: {dev: {x: {deplo: }}}", "did you mean `deploy`?"),
        ("environments: {dev: {x: {deploy: {db: }}}}", ":5: the top level defines no service `db`"),
        ("environments: {dev: {x: {test: {api: {tty: 1}}}}}", ":5: `tty` must be true or false"),
        ("environments: {dev: {hosts: {db: []}}}", ":5: these hosts are for `db`"),
        ("environments: {dev: {hosts: {api: [{address: box}]}}}", ":5: this is no address"),
        ("environments: {box: {address: 'http://a:1', verfy: no}}", "did you mean `verify`?"),
        (
            "registries: {r: {address: 'https://me:hunter2@r.example'}}",
            ":5: this address holds a login",
        ),
        (
            "registries: {r: {address: 'https://r.example', auth: {type: oauth}}}",
            ":5: there is no `type: oauth`",
        ),
    ] {
        let project = with_file(&format!("api: {{image: a/b}}\n{text}\n"));
        project.run(&format!("check {FILE}")).code(3).err_has(&[message]).err_lacks("hunter2");
    }
    let valid = with_file(&format!("api: {{image: a/b}}\n{ONE_DATA_CENTER}"));
    valid
        .run(&format!("check {FILE}"))
        .code(0)
        .err_has(&["the file is valid, but no command is given"]);
}

#[test]
fn an_impossible_command_is_refused_with_the_reason() {
    let project = with_file(
        "api: {build: .}\none: {image: a/b}\ntwo: {image: a/c, links: [one]}\nenvironments:\n  dev:\n    local:\n      \
         hosts: {default: [{address: 'http://127.0.0.1:1'}, {address: 'http://127.0.0.1:2'}]}\n      \
         offload: {one: {volumes_from: [two]}}\n",
    )
    .env("INJECTOR_IMAGE", "");
    for (flags, message) in [
        ("deploy WHERE --service api", ":4: `api` would have to be built"),
        ("export WHERE --service api", ":10: an image is exported from one host"),
        ("offload WHERE --service one", "a service depends on itself: one -> two -> one"),
        ("test WHERE --service api", ":4: `api` has no test"),
        ("quality-control WHERE --service api --configs true", "set the variable INJECTOR_IMAGE"),
        ("export WHERE --service api --no-validation", "confirm that with `-y`"),
        ("deploy WHERE --service apii", "did you mean `api`?"),
        ("deploy --environment dev --data-center far --service api", "use one of: local"),
        (
            "deploy --environment prod --data-center local --service api",
            "there is no environment `prod`",
        ),
        ("deploy WHERE", "`deploy` needs `--service NAME`"),
        ("deploy WHERE --service one --clean true", "'--clean' for `deploy`"),
        ("deploy WHERE --service one -e A", "`--env` takes `NAME=VALUE`"),
        ("ship", "there is no command `ship`"),
        ("marshaling-yard tags", "takes `search TEXT` or `tags NAMESPACE/IMAGE`"),
        ("marshaling-yard -a own tags a/b", "`own` is no alias"),
    ] {
        let flags = flags.replace("WHERE", WHERE);
        project.run(&format!("import {FILE} -- {flags}")).code(3).err_has(&[message]);
    }
}
