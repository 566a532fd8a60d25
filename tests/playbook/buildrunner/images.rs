//! Tests of Buildrunner's `build`, `post-build`, `commit` and `push`.

use indoc::indoc;

use super::{Build, buildrunner};
use crate::support::registry::Registry;

#[test]
fn a_build_context_is_assembled_from_a_path_and_injected_files() {
    let build = need!(Build::new(indoc! {"
        use-legacy-builder: false
        steps:
          short:
            build: app
            run: {cmd: cat /said}
          injected:
            build:
              path: app
              inject: {'dist/app-*.jar': app.jar, 'dist/*.txt': /notes/}
              buildargs: {FLAG: true}
              secrets: ['id=file,src=../token', 'id=variable,env=TOKEN', 'id=unset,env=UNSET']
              target: first
              dockerfile: |
                FROM @base AS first
                ARG FLAG
                COPY . /context
                RUN --mount=type=secret,id=file --mount=type=secret,id=variable echo $FLAG $(cat /run/secrets/* | wc -c) >/said
                FROM @base
            run: {cmd: cat /said; find /context -type f | sort}
    "}));
    let build = build.with(|project| project.env("TOKEN", "hunter2"));
    build
        .add("app/Dockerfile", "FROM @base\nARG DOCKER_REGISTRY\nRUN echo $DOCKER_REGISTRY >/said");
    build
        .add("dist/app-1.jar", "")
        .add("dist/a.txt", "")
        .add("dist/b.txt", "")
        .add("../token", "sesame");
    let files =
        "/context/Dockerfile\n/context/app.jar\n/context/notes/a.txt\n/context/notes/b.txt\n";
    build
        .run_local("--cleanup-images")
        .code(0)
        .out(&format!("docker.io\nTrue 13\n{files}"))
        .err_has(&["UNSET is not set"]);
    build.shell("rm dist/*.txt");
    build.run_local("-s injected").code(78).err_has(&["matches nothing"]);
}

#[test]
fn the_last_image_of_a_step_gets_its_tags() {
    let build = need!(Build::new(indoc! {r#"
        steps:
          ran:
            run: {image: @base, env: {KEPT: 1}, cmd: echo ran >/made}
            commit: [{repository: @own/ran, tags: [A/b], add_build_tag: false}, '@own/ran:latest']
          post:
            run:
              image: @own/ran
              cmd: echo again >>/made
              post-build: {inject: {ci/Dockerfile: /}}
            commit: {repository: '@own/post:1', add_build_tag: false}
          failed:
            build: {dockerfile: "FROM @base\nRUN echo built >/made"}
            run: {xfail: true, cmd: echo half >/made; false}
            commit: {repository: '@own/failed:1', add_build_tag: false}
    "#}));
    let build = build.with(|project| project.env("ARTIFACTORY_KEY", "hush"));
    build.add("ci/Dockerfile", "CMD cat /made; echo $KEPT $PWD $ARTIFACTORY_KEY");
    let tags = || {
        build.sh("docker images --format '{{.Repository}}:{{.Tag}}' 'NAME/*' | cut -d/ -f2 | sed 's/[.]i.*-/../' | sort | xargs")
    };
    build.run_local("-n 3 --cleanup-images").code(0);
    assert_eq!(tags(), "\n");
    build.run_local("-n 3").code(0);
    assert_eq!(tags(), "failed:1 post:1 ran:a-b ran:fix-one-1..3 ran:latest\n");
    assert_eq!(
        build.sh("docker run --rm NAME/post:1; docker run --rm NAME/failed:1 cat /made"),
        "ran\nagain\n1 /source\nbuilt\n"
    );
    assert_eq!(build.manifest(), serde_json::json!({"build.log": {"type": "log"}}));
}

#[test]
fn a_multi_platform_build_is_pushed_as_an_index_but_not_after_a_failure() {
    let registry = need!(Registry::start());
    let file = indoc! {r#"
        steps:
          both:
            build: {dockerfile: "FROM scratch\nCOPY p.yml /", platforms: [linux/amd64, linux/arm64]}
            push: {repository: ADDRESS/@own, tags: [one], add_build_tag: false}
          check:
            run: {image: @base, pull: false, cmd: test $BUILDRUNNER_BUILD_NUMBER = 2}
    "#};
    let build = need!(Build::new(&file.replace("ADDRESS", &registry.address)))
        .with(|project| project.logged_in(&registry.address));
    buildrunner(&build, "--push -n 1").code(1);
    assert!(!registry.home.has("storage/docker"));
    buildrunner(&build, "--push -n 2").code(0);
    let index = registry.home.shell("cd storage/docker/registry/v2; digest=$(cut -d: -f2 repositories/*/_manifests/tags/one/current/link); cat blobs/sha256/*/$digest/data");
    assert!(index.contains("amd64") && index.contains("arm64"), "{index}");
    let platforms = || {
        build.manifest()[format!("{}/{}", registry.address, build.name)]["docker:platforms"]
            .as_array()
            .unwrap()
            .len()
    };
    assert_eq!(platforms(), 2);
    buildrunner(&build, "-s both --disable-multi-platform").code(0);
    assert_eq!(platforms(), 1);
}
