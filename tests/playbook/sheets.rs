//! Tests of `table`: the forms of a sheet, its errors, and sweeps over its rows.

use indoc::indoc;

use crate::support::Project;

const EACH_ROW: &str = indoc! {r#"
    steps:
    - id: each
      matrix: {row: "${{ table('s.csv', key='sample') }}"}
      run: echo ${{ row.sample }} ${{ row.reads }}
"#};

fn printing(arguments: &str, sheet: impl AsRef<[u8]>) -> Project {
    Project::new(&format!("steps:\n- run: echo ${{{{ table('s.csv'{arguments}) }}}}\n"))
        .file("s.csv", sheet)
}

#[test]
fn a_sheet_gives_the_same_rows_however_it_was_saved() {
    let utf16 = "\u{FEFF}sample\treads\r\n001\ta b\r\n1e3\tc,d\r\n".encode_utf16();
    let texts = [
        "sample,reads\n001,a b\n1e3,\"c,d\"",
        "\u{FEFF}sample;reads\r\n001;a b\r\n;\r\n1e3;c,d\r\n\r\n",
        "sep=;\nsample;reads\n001;a b\n1e3;c,d\n",
        "sample|reads\r001|a b\r1e3|c,d\r",
        "Samples, March;;\n;;\nsample;reads;\n001;a b;\n1e3;c,d;\n",
        "Samples\n\nsample,reads\n\n001,a b\n1e3,\"c,d\"\n",
        ",sample,reads\n,001,a b\n,1e3,\"c,d\"\n",
        " sample , \"reads\"\n\"001\" , a b \n1e3,\"c,d\"\n",
    ];
    let sheets =
        texts.map(Vec::from).into_iter().chain([utf16.flat_map(u16::to_le_bytes).collect()]);
    let rows = r#"[{"sample":"001","reads":"a b"},{"sample":"1e3","reads":"c,d"}]"#;
    for sheet in sheets {
        for arguments in ["", ", key='sample'"] {
            printing(arguments, &sheet).ok().out(&format!("{rows}\n"));
        }
    }
}

#[test]
fn cells_stay_text_and_quotes_keep_what_is_in_them() {
    printing("", "a,b\n\" x \"\"y\"\"\nz\",${{ 1 }}\ntrue,5\" tall\n")
        .ok()
        .out(concat!(r#"[{"a":" x \"y\"\nz","b":"${{ 1 }}"},{"a":"true","b":"5\" tall"}]"#, "\n"));
    printing("", "name\nx\na;b\n").fails(3).err_has(&["header, or a title"]);
    printing(", key='name'", "Title\nname\na;b\n").ok().out("[{\"name\":\"a;b\"}]\n");
    printing("", "a,b\n").ok().out("[]\n");
}

#[test]
fn a_wrong_sheet_is_an_error_with_its_line_before_the_first_step() {
    for (sheet, parts) in [
        ("sample,reads\n001,a\n\n001,b\n", ["s.csv:4", "two rows have the sample `001`"]),
        ("sample,reads\n1,\"a\nb\"\n,c\n", ["s.csv:4", "this row has no `sample`"]),
        ("sample,reads\n1,a,b\n", ["s.csv:2", "this row has 3 cells, and the header has 2"]),
        ("sample,reads\n1,a\nTotal: 1\n", ["s.csv:3", "this row has 1 cell"]),
        ("sample,reads,n\n1,a,2\nTotal,,2\n", ["s.csv:3", "seems to sum up the others"]),
        ("sample,reads\n1,\"a\n2,b\n", ["s.csv:2", "never closed"]),
        ("sample,reads\n1,a\nsample,reads\n", ["s.csv:3", "repeats the header"]),
        ("sample,reads,reads\n1,a,b\n", ["s.csv:1", "columns 2 and 3 are both called `reads`"]),
        ("sample,,reads\n1,a,b\n", ["s.csv:1", "column 2 has no name"]),
        ("Sample,reads\n1,a\n", ["s.csv:1", "did you mean `Sample`?"]),
        ("sample,raeds\n1,a\n", ["p.yml:5", "did you mean `raeds`?"]),
        ("\n", ["s.csv:1", "this sheet is empty"]),
        ("PK\x03\x04", ["p.yml:4", "is a workbook"]),
    ] {
        let playbook = EACH_ROW.replace("steps:\n", "steps:\n- run: touch ran\n");
        let project = Project::new(&playbook).file("s.csv", sheet);
        project.fails(3).errors(1).err_has(&parts);
        assert!(!project.has("ran"), "{sheet}");
    }
    Project::new(EACH_ROW).fails(3).err_has(&["p.yml:3", "cannot read s.csv"]);
    let pipe = Project::new(EACH_ROW);
    pipe.shell("mkfifo s.csv");
    pipe.fails(3).err_has(&["not a regular file"]);
}

#[test]
fn an_ambiguous_sheet_is_read_once_an_argument_settles_it() {
    let sheet = "id;size, mm\na;1,5\n";
    printing("", sheet).fails(3).err_has(&["`,` or `;`", "separator=';'"]);
    printing(", separator=';'", sheet).ok().out("[{\"id\":\"a\",\"size, mm\":\"1,5\"}]\n");
    let sheet = "Exported,today\na,b,c\n1,2,3\n";
    printing("", sheet).fails(3).err_has(&["s.csv:2", "header=LINE"]);
    for arguments in [", header=2", ", key='a'"] {
        printing(arguments, sheet).ok().out("[{\"a\":\"1\",\"b\":\"2\",\"c\":\"3\"}]\n");
    }
    let sheet = "# Exported today\n# by the lab\nname\nx\n";
    printing("", sheet).fails(3).err_has(&["header, or a title", "`header=3`"]);
    printing(", key='name'", sheet).ok().out("[{\"name\":\"x\"}]\n");
    printing(", kye='a'", sheet).fails(3).err_has(&["kye"]);
}

#[test]
fn the_key_names_a_task_and_chooses_its_row() {
    let project = Project::new(&format!("{EACH_ROW}  artifacts: s.csv\n"))
        .file("s.csv", "reads,sample\na,001\nb,002\n");
    project.run("p.yml -j1").code(0).err_has(&["each row=001", "each row=002"]);
    assert!(project.has("artifacts/each/row=002/s.csv"));
    project.run("p.yml --set row=002").code(0).out("002 b\n");
    project.run("p.yml --set row=003").code(2).err_has(&["the key of one of its rows"]);
}

#[test]
fn a_task_is_reused_while_the_cells_that_it_uses_stay_the_same() {
    let project = Project::new(EACH_ROW);
    for (sheet, printed) in [
        ("sample,reads\n1,a\n2,b\n", "1 a\n2 b\n"),
        ("sample,note,reads\n0,x,z\n2,x,b\n1,x,a\n", "0 z\n"),
        ("sample,reads\n1,a\n2,c\n", "2 c\n"),
        // The task's last attempt may have overwritten what the first one made.
        ("sample,reads\n1,a\n2,b\n", "2 b\n"),
    ] {
        project.write("s.csv", sheet);
        project.run("p.yml -j1 --resume").code(0).out(printed);
    }
}

#[test]
fn an_earlier_step_may_make_the_sheet() {
    let project = Project::new(indoc! {r#"
        rows: ${{ table('s.csv', key='sample') }}
        steps:
        - run: sh make.sh
        - matrix: {row: "${{ rows }}"}
          run: echo ${{ row.reads }}
    "#})
    .file("make.sh", "printf 'sample,reads\\n1,new\\n' >s.csv");
    for stale in [None, Some("sample,reads\n9,old\n"), Some("sample\n9\n"), Some("sample\n9\n9\n")]
    {
        if let Some(stale) = stale {
            project.write("s.csv", stale);
        }
        assert!(!project.run("plan p.yml").code(0).out.contains("row=9"));
        project.ok().out("new\n");
    }
    project.write("make.sh", "rm s.csv");
    project.fails(4).err_has(&["cannot read s.csv"]);
}

#[test]
fn a_plan_lists_the_rows_unless_a_step_would_make_the_sheet_anew() {
    let first = "steps:\n- {run: cp in.csv s.csv, sources: in.csv, generates: s.csv}\n";
    let project =
        Project::new(&EACH_ROW.replace("steps:\n", first)).file("in.csv", "sample,reads\n7,a\n");
    project.ok().out("7 a\n");
    assert!(project.run("plan p.yml").code(0).out.contains("row=7"));
    project.write("in.csv", "sample,reads\n8,a\n");
    assert!(!project.run("plan p.yml").code(0).out.contains("row=7"));
}

#[test]
fn a_volume_policy_keeps_a_folder_from_table_and_glob() {
    let project = Project::new("").file("../closed/s.csv", "a,b\nhidden,2\n");
    let closed = project.path("../closed").canonicalize().unwrap();
    let guard = format!("{{src: 'bundled:mount-guard', config: {{deny: [{}]}}}}", closed.display());
    project.write("policy.yml", format!("volume_policies: [{guard}]"));
    project.shell("mkdir open; ln -s ../../closed open/link; printf 'a,b\\nshown,2' >open/s.csv");
    let run = |call: &str| {
        project.write("p.yml", format!("steps:\n- run: echo ${{{{ {call} }}}}\n"));
        project.run("p.yml --policy policy.yml")
    };
    for call in ["table('open/link/s.csv')", "glob('../closed/*')", "glob('open/*/*')"] {
        run(call).code(5).out("").err_lacks("hidden");
    }
    run("table('open/s.csv')[0].a ~ glob('open/*.csv')[0]").code(0).out("shownopen/s.csv\n");
}
