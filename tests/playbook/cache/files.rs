//! What a restore does to the files in the working directory.

use std::fs;

use indoc::indoc;
use playbook_protocol::Digest;

use super::{COPY, Team, warnings};

/// Prints the type, mode, link target and contents of everything under `out`.
const DESCRIBE: &str = r"find out -printf '%p %y %m %l\n' | LC_ALL=C sort | cat -v; find out -type f -exec md5sum {} + | LC_ALL=C sort | cat -v";

/// A team whose step runs `script` with the variable `n`, and generates `out`.
fn filling(script: &str) -> Team {
    let script = script.replace('\n', "\n    ");
    Team::new(&format!(
        "n: 1\nsteps:\n- sources: data\n  generates: out\n  run: |\n    echo >>$RAN\n    {script}\n"
    ))
}

#[test]
fn a_tree_comes_back_with_its_modes_links_empty_folders_and_odd_names() {
    let team = filling(indoc! {r#"
        mkdir -p out/empty out/deep/er; cd out; chmod 750 deep
        install -m 755 ../data tool; install -m 400 ../data private; : >nothing
        for name in 'a b' '-rf' '*' 'é' "$(printf 'new\nline')" "$(printf '\377')" '.hidden'; do echo "$name" >"./$name"; done
        ln -s deep/er near; ln -s ../data source; ln -s gone dangling
        for i in $(seq 50); do echo $i >deep/$i; done
        seq 1500000 >large; cp large twin"#});
    team.runs(1, "ann", "");
    team.runs(0, "bob", "");
    assert_eq!(team.shell("bob", DESCRIBE), team.shell("ann", DESCRIBE));
    assert_eq!(team.shell("bob", "find . -type f -links +1 -o -name '.playbook*'"), "");
    team.runs(0, "bob", "").err_has(&["up to date"]);
    team.shell("bob", "echo edited >>out/large");
    team.runs(0, "eve", "");
    assert_eq!(team.shell("eve", DESCRIBE), team.shell("ann", DESCRIBE));
}

#[test]
fn contents_are_stored_once_and_small_files_share_blobs() {
    let team = filling(indoc! {"
        mkdir -p out; seq 700000 >out/large; echo ${{ n }} >out/500a
        for i in $(seq 1500); do printf '%1000d' $i >out/$i; done"});
    let size = || -> u64 {
        let total = "cat ../shared/v1/blobs/*/* | wc -c";
        team.0.shell(total).trim().parse().unwrap()
    };
    team.runs(1, "ann", "");
    let blobs: usize = team.0.shell("ls ../shared/v1/blobs/*/* | wc -l").trim().parse().unwrap();
    assert!(blobs < 30, "{blobs}");
    let first = size();
    team.runs(1, "ann", "--set n=2");
    assert!(size() - first < 1_000_000, "{first} {}", size());
    team.runs(0, "bob", "--set n=2");
    assert_eq!(team.shell("bob", DESCRIBE), team.shell("ann", DESCRIBE));
}

#[test]
fn other_files_go_if_the_step_clears_its_folder_and_stay_if_it_adds_to_it() {
    let list = |team: &Team, who| team.shell(who, "echo $(find out -mindepth 1 | sort)");
    let fill = "mkdir -p out/${{ n }}; cp data out/${{ n }}/a";
    for (first, after) in [
        ("rm -rf out", "out/1 out/1/a\n"),
        ("sh -c 'find out -delete' || true", "out/1 out/1/a\n"),
        ("true", "out/1 out/1/a out/2 out/2/a\n"),
    ] {
        let team = filling(&format!("{first}\n{fill}"));
        team.runs(1, "ann", "");
        team.runs(1, "ann", "--set n=2");
        team.shell("ann", "rm -f out/1/a");
        team.runs(0, "ann", "");
        assert_eq!(list(&team, "ann"), after, "{first}");
    }
    for (first, runs, after) in [
        ("rm -rf out", 0, "out/1 out/1/a\n"),
        ("rm -f out/*.txt", 1, "out/1 out/1/a out/mine\n"),
        ("true", 0, "out/1 out/1/a out/mine\n"),
        ("sh -c 'find out -delete' || true", 1, "out/1 out/1/a\n"),
    ] {
        let team = filling(&format!("{first}\n{fill}"));
        team.runs(1, "ann", "");
        team.shell("bob", "mkdir out; echo notes >out/mine");
        team.runs(runs, "bob", "");
        assert_eq!(list(&team, "bob"), after, "{first}");
    }
}

#[test]
fn a_folder_that_the_step_makes_anew_gets_its_mode() {
    for (first, mode) in [("rm -rf out", "700\n"), ("true", "755\n")] {
        let team = filling(&format!("{first}; mkdir -p -m 700 out; cp data out/a"));
        team.runs(1, "ann", "");
        team.shell("bob", "mkdir -m 755 out");
        team.runs(0, "bob", "");
        assert_eq!(team.shell("bob", "stat -c %a out"), mode);
    }
}

#[test]
fn a_file_that_only_stood_among_the_outputs_is_not_shared() {
    let team = filling("mkdir -p out; cp data out/a");
    team.shell("ann", "mkdir out; echo my diary >out/mine");
    team.runs(1, "ann", "");
    assert_eq!(team.0.shell("grep -rl diary ../shared || true"), "");
    team.shell("ann", "rm out/a");
    team.runs(0, "ann", "");
    team.runs(1, "bob", "");
    assert_eq!(team.shell("bob", "ls out"), "a\n");
}

#[test]
fn a_file_is_replaced_whole_and_no_link_among_the_outputs_is_written_through() {
    let team = Team::new(COPY);
    team.runs(1, "ann", "");
    team.shell("bob", "echo mine >../victim; ln -s ../victim model");
    team.shell("eve", "ln ../victim model");
    for who in ["bob", "eve"] {
        team.runs(0, who, "");
        assert_eq!(team.shell(who, "cat model ../victim"), "rows\nmine\n");
    }

    let team = filling("rm -rf out; mkdir -p out/in; cp data out/in/a");
    team.runs(1, "ann", "");
    team.shell("bob", "mkdir out ../away; ln -s ../../away out/in");
    team.shell("eve", "ln -s ../away out");
    for who in ["bob", "eve"] {
        team.runs(0, who, "");
        assert_eq!(team.shell(who, "cat out/in/a; ls -A ../away"), "rows\n");
    }
}

#[test]
fn an_output_folder_that_the_user_keeps_elsewhere_stays_there() {
    let team = filling("mkdir -p out; cp data out/a");
    for who in ["ann", "bob"] {
        team.shell(who, &format!("mkdir ../disk-{who}; ln -s ../disk-{who} out"));
    }
    team.runs(1, "ann", "");
    team.runs(0, "bob", "");
    team.runs(0, "eve", "");
    assert_eq!(
        team.0.shell("ls -A ../disk-bob; test ! -L ../eve/out; cat ../eve/out/a"),
        "a\nrows\n"
    );
}

#[test]
fn outputs_that_a_copy_could_not_stand_for_are_not_stored() {
    for (script, why) in [
        ("mkdir -p ../away; ln -s ../away out; cp data out/a", "leads out"),
        ("mkdir -p out/.git; cp data out/a", "git repository"),
        ("mkdir out; mkfifo out/pipe; cp data out/a", "a pipe"),
    ] {
        let team = filling(script);
        team.runs(1, "ann", "").err_has(&["is not stored in the cache", why]);
        assert_eq!(team.entries(), 0);
    }
}

#[test]
fn an_entry_that_names_other_paths_is_refused() {
    let team = filling("mkdir -p out; cp data out/a; ln -s a out/b; echo 2 >out/c");
    team.runs(1, "ann", "");
    let path = team.0.shell("realpath ../shared/v1/entries/*/*");
    let original = fs::read_to_string(path.trim()).unwrap();
    let outside = format!("\"{}\"", team.0.path("../outside").display());
    for (number, (old, new)) in [
        ("\"out/a\"", "\"../outside\""),
        ("\"out/a\"", "\"out/../../outside\""),
        ("\"out/a\"", &outside),
        ("\"out/a\"", "\"data\""),
        ("\"out/a\"", "\"out/.git/config\""),
        ("\"out/c\"", "\"out/b/c\""),
        ("\"target\":\"a\"", "\"target\":\"../..\""),
    ]
    .into_iter()
    .enumerate()
    {
        let json = original.split_once('\n').unwrap().1.replace(old, new);
        let digest = Digest::of(json.as_bytes());
        fs::write(path.trim(), format!("playbook cache entry 1 {digest}\n{json}")).unwrap();
        team.runs(1, &format!("user{number}"), "--cache-read-only").err_has(&["is not restored"]);
        assert!(!team.0.has("../outside"), "{new}");
    }
}

#[test]
fn artifacts_are_delivered_as_the_step_would_deliver_them() {
    let team = Team::new(indoc! {"
        steps:
        - id: fit
          run: echo >>$RAN; mkdir -p made/empty; install -m 555 data made/a; ln -s a made/b
          sources: data
          artifacts: {paths: [made], to: out}
    "});
    team.runs(1, "ann", "");
    assert_eq!(warnings(&team.runs(0, "bob", "")), 0);
    assert_eq!(team.shell("bob", DESCRIBE), team.shell("ann", DESCRIBE));
    team.runs(0, "bob", "").err_has(&["up to date"]);
    team.shell("eve", "mkdir -p out/made; echo mine >out/made/a");
    team.start("eve", "p.yml").wait().code(4).err_has(&["would replace out/made/a"]);
    assert_eq!(team.shell("eve", "cat out/made/a"), "mine\n");
}

#[test]
fn a_sub_workflow_s_files_come_back_in_its_own_folder() {
    let inner = COPY.replace(
        "model', sources: data, generates: model",
        "model; cp data ../top', sources: data, generates: [model, ../top]",
    );
    let team = Team::new("steps: [{id: inner, include: sub/p.yml}]")
        .with(|project| project.file("sub/p.yml", inner).file("sub/data", "inner\n"));
    team.runs(1, "ann", "");
    team.runs(0, "bob", "");
    assert_eq!(team.shell("bob", "cat sub/model top"), "inner\ninner\n");
    team.runs(0, "bob", "").err_has(&["up to date"]);
}

#[test]
fn sources_that_take_in_the_outputs_and_the_cache_still_hit() {
    let team = Team::new(&COPY.replace("sources: data", "sources: ."));
    team.runs(1, "ann", "--cache inside");
    team.shell("ann", "echo other >data");
    team.runs(1, "ann", "--cache inside");
    team.shell("ann", "echo rows >data");
    team.runs(0, "ann", "--cache inside");
    assert_eq!(team.shell("ann", "cat model"), "rows\n");
}
