//! Tests of Buildrunner's `artifacts` and its results folder.

use indoc::indoc;
use serde_json::json;

use super::Build;

#[test]
fn artifact_files_are_flattened_and_folders_archived_even_after_a_failure() {
    let build = need!(Build::new(indoc! {"
        steps:
          make:
            run:
              image: @base
              cwd: /tmp
              cmds:
              - cd /source; mkdir -p out/lib; echo a >out/a.txt; touch out/.b.txt; echo run >out/lib/tool; chmod 750 out/lib/tool
              - ln -s tool /source/out/lib/link; false
              artifacts:
                out/*.txt:
                /source/out/a.txt: {rename: c.txt, type: notes}
                ./out/lib/tool: {push: false}
                out/lib/: {kind: packed}
                out: {format: uncompressed}
                missing:
                /etc/passwd:
    "}));
    build.run_local("").code(1).err_has(&["`/etc/passwd` is not collected"]);
    let loose = json!({"format": "uncompressed"});
    let expected = json!({
        "build.log": {"type": "log"},
        "make/a.txt": null,
        "make/c.txt": {"rename": {"old": "out/a.txt", "new": "c.txt"}, "type": "notes"},
        "make/lib.tar.gz": {"kind": "packed", "buildrunner.compressed.directory": "true"},
        "make/out/.b.txt": loose, "make/out/a.txt": loose, "make/out/lib/tool": loose,
    });
    assert_eq!(build.manifest(), expected);
    assert_eq!(
        build.shell("cd buildrunner.results; ls -A . make | xargs; stat -c %a make/tool; tar tvf make/lib.tar.gz | awk '{print $1, $6, $8}'"),
        ".: artifacts.json build.log make make: a.txt c.txt lib.tar.gz out tool\n750\ndrwxr-xr-x lib/ \nlrwxrwxrwx lib/link tool\n-rwxr-x--- lib/tool \n"
    );
}

#[test]
fn an_artifact_archive_has_the_requested_format_and_name() {
    let build = need!(Build::new(indoc! {"
        steps:
          make:
            run:
              image: @base
              cmd: for name in a b c d e; do mkdir -p $name/sub; echo $name >$name/sub/file; done
              artifacts:
                a: {archive: {compression: bz2}}
                b: {archive: {compression: xz, name: named}}
                c: {archive: {compression: lzma}, rename: renamed}
                d: {archive: {compression: none, suffix: .tar}}
                e: {archive: {type: zip}}
    "}));
    build.run_local("").code(0);
    let unpack = indoc! {"
        cd buildrunner.results/make
        busybox bzcat a.tar.bz2 | tar x; busybox xzcat named.tar.xz | tar x; busybox lzcat renamed.tar.lzma | tar x
        tar x <d.tar; busybox unzip -q e.zip
        cat {a,named,renamed,d,e}/sub/file
    "};
    assert_eq!(build.shell(unpack), "a\nb\nc\nd\ne\n");
}

#[test]
fn the_results_folder_is_emptied_first_unless_step_artifacts_are_kept() {
    let build = need!(Build::new(indoc! {"
        steps:
          one: {run: {image: @base, cmd: echo 1 >a, artifacts: {a: }}}
          two: {run: {image: @base, cmd: cat /artifacts/one/a >b, artifacts: {b: }}}
    "}));
    build.run_local("-b ../out -s one").code(0);
    build.run_local("-b ../out -s two --keep-step-artifacts --disable-timestamps").code(0);
    assert!(
        build.read("../out/artifacts.json").ends_with("\"one/a\": null,\n  \"two/b\": null\n}")
    );
    let log = build.read("../out/build.log");
    assert!(log.contains("\n+ cat /artifacts/one/a\n") && !log.contains("] INFO"), "{log}");
    build.run_local("-b ../out -s two").code(1);
    assert!(!build.has("../out/one"));
}
