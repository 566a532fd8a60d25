//! Files as people type, paste and join them: each gives the same values as the plain file, or a
//! message that names the cause.

use crate::support::Project;

const NO_BREAK: &str = "a no-break space";
const CURLY: &str = "curly quote";
const DASH: &str = "a typographic dash";

/// Lines that YAML accepts and reads in another way than they look, each with its line and cause.
const MISTYPED: [(&str, usize, &str); 14] = [
    ("x: “a b”", 1, CURLY),
    ("x: ‘it’s’", 1, CURLY),
    ("x: „a“", 1, CURLY),
    ("x: [“a, b”]", 1, CURLY),
    ("x: “a # b”", 1, CURLY),
    ("“x”: 1", 1, CURLY),
    ("x:\n\u{a0}\u{a0}depth: 3", 2, NO_BREAK),
    ("x:\n  -\u{a0}a\n  -\u{a0}b", 2, NO_BREAK),
    ("x: [1,\u{a0}2]", 1, NO_BREAK),
    ("x: false\u{a0}", 1, NO_BREAK),
    ("x: 1\u{a0}# one", 1, NO_BREAK),
    ("x: \u{202a}/data", 1, "U+202A"),
    ("x: 1e−3", 1, DASH),
    ("x:\n  – a\n  – b", 2, DASH),
];

#[test]
fn a_lookalike_that_yaml_would_take_for_text_is_an_error_in_each_typed_file() {
    let project = Project::new("steps: [{run: echo ran}]")
        .file("includes.yml", "include: [own.yml]\nsteps: []")
        .file("calls.yml", "steps: [{include: own.yml}]");
    for (text, line, cause) in MISTYPED {
        project.write("own.yml", format!("{text}\nsteps: [{{run: echo ran}}]"));
        project.write("vars.yml", text);
        for (arguments, file) in [
            ("own.yml", "own.yml"),
            ("includes.yml", "own.yml"),
            ("calls.yml", "own.yml"),
            ("p.yml --vars vars.yml", "vars.yml"),
        ] {
            project.run(arguments).code(3).out("").err_has(&[&format!("{file}:{line}"), cause]);
        }
    }
}

#[test]
fn a_lookalike_lifts_no_limit_of_a_policy() {
    let project = Project::new("steps: [{run: echo ran}]");
    for (denied, cause) in [("“/etc”", CURLY), ("/etc\u{a0}", NO_BREAK)] {
        project.write(
            "policy.yml",
            format!(
                "volume_policies:\n- {{src: 'bundled:mount-guard', config: {{deny: [{denied}]}}}}"
            ),
        );
        project.run("p.yml --policy policy.yml").code(5).out("").err_has(&["policy.yml:2", cause]);
    }
}

#[test]
fn a_syntax_error_names_the_lookalike_or_the_merge_conflict() {
    for (text, cause) in [
        ("x: “a: b”", CURLY),
        ("x: \"a”", CURLY),
        ("x: \"a\"\u{a0}", NO_BREAK),
        ("x: |\u{a0}\n  a", NO_BREAK),
        ("x: ${{ 1 == “a” }}", CURLY),
        ("x: ${{ 1\u{a0}+ 1 }}", NO_BREAK),
        ("<<<<<<< HEAD\nx: 1\n=======\nx: 2\n>>>>>>> other", "a merge conflict"),
    ] {
        Project::new(&format!("steps: []\n{text}\n")).fails(3).err_has(&["p.yml:2", cause]);
    }
}

#[test]
fn prose_quoted_text_and_a_steps_data_keep_their_characters() {
    let project = Project::new(concat!(
        "x: [“Yes” she said, 10\u{a0}km, 1–2, ’90s, '“a”', \"\u{a0}\"]\n",
        "steps:\n",
        "- {action: sys_vars, states: {from: data.yml}}\n",
        "- run: printf '%s|' ${{ x | words }} ${{ y }}\n",
    ));
    let project = project.file("data.yml", "y: “b”");
    project.ok().out("“Yes” she said|10\u{a0}km|1–2|’90s|“a”|\u{a0}|“b”|");
}

#[test]
fn a_context_that_playbook_prints_can_be_read_as_a_typed_file() {
    let project = Project::new("x: ['“a”', \"b\u{a0}\", '−1']\nsteps: [{run: 'true'}]")
        .file("show.yml", "steps:\n- run: printf '%s|' ${{ x | words }}");
    project.write("vars.yml", &project.run("context p.yml 1").code(0).out);
    project.run("show.yml --vars vars.yml").code(0).out("“a”|b\u{a0}|−1|");
}

#[test]
fn a_lookalike_outside_a_scripts_quotes_draws_a_warning() {
    let checked = |script: &str| {
        let project = Project::new(&format!("x: 1\nsteps:\n- run: |\n    {script}\n"));
        project.run("check p.yml").code(0)
    };
    for (script, cause) in
        [("mkdir “a ${{ x }}”", CURLY), ("ls |\u{a0}wc", NO_BREAK), ("sort –r a", DASH)]
    {
        checked(script).err_has(&["warning", "p.yml:", cause]);
    }
    for script in ["echo '“a”' \"b\u{a0}c\" don’t – 1–2 # “d”", "cat <<END\n    “a”\n    END"]
    {
        checked(script).err_lacks("warning");
    }
}

#[test]
fn a_pasted_or_joined_env_file_gives_the_same_values() {
    let text = "\u{a0}export\u{a0}A\u{a0}=\u{a0}\"a b\"\u{a0}# note\r\n\
        \u{FEFF}# Second part\r\n\u{FEFF}B=b\u{a0}# note\n\texport\tC=\tc\u{200b}\nD='“d”'";
    let plugin = "plugins: {dotenv: {src: 'bundled:dotenv', allow: {read: [.]}}}
transform: [dotenv]
steps:
- run: printf '%s|' ${{ [A, B, C, D] | words }}";
    let variables = "env_file: .env\nsteps:\n- run: printf '%s|' \"$A\" \"$B\" \"$C\" \"$D\"";
    for (playbook, code) in [(variables, 3), (plugin, 4)] {
        let project = Project::new(playbook).file(".env", text);
        project.ok().out("a b|b|c|“d”|");
        project.write(".env", "B=1\nA=“hunter2”");
        project.fails(code).err_has(&[".env:2", CURLY]).err_lacks("hunter2");
    }
}

fn with_secret(declaration: &str, contents: impl AsRef<[u8]>) -> Project {
    let step = "- run: printf %s ${{ secrets.s }} >seen";
    Project::new(&format!("secrets: {{s: {declaration}}}\nsteps:\n{step}")).file("s", contents)
}

#[test]
fn a_secrets_file_gives_its_value_or_names_the_cause() {
    for (saved, value) in [
        ("\u{FEFF}hunter2\r\n", "hunter2"),
        ("hunter2\n  \n\n", "hunter2"),
        ("\u{FEFF}hunter2\nhunter3\n", "hunter2\nhunter3\n"),
    ] {
        let project = with_secret("{file: s}", saved);
        project.ok().err_lacks("white space");
        assert_eq!(project.read("seen"), value);
    }
    let project = with_secret("{file: s}", "hunter2 \r\n");
    project.ok().err_has(&["white space around the value"]).err_lacks("hunter2");
    assert_eq!(project.read("seen"), "hunter2 ");
    let utf16: Vec<_> = "\u{FEFF}hunter2\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    with_secret("{file: s}", utf16).fails(1).err_has(&["PowerShell", "UTF-16"]);
}

#[test]
fn a_mistake_in_a_secrets_yaml_file_counts_if_it_changes_the_value() {
    let project = with_secret("{file: s, key: [pin]}", "a: !other “x”\npin: hunter2\nb: 1\nb: 2");
    project.ok();
    assert_eq!(project.read("seen"), "hunter2");
    for (text, cause) in [
        ("pin: “hunter2”", "s:1 has curly quotes"),
        ("pin: hunter2\npin: hunter3", "set twice"),
        ("a: 1\n\tpin: hunter2", "s:2 is not valid YAML"),
    ] {
        project.write("s", text);
        project.fails(1).err_has(&[cause]).err_lacks("hunter");
    }
}

#[test]
fn a_pasted_or_joined_sheet_gives_the_same_rows_or_names_the_cause() {
    let project = Project::new("steps:\n- run: echo ${{ table('s.csv', key='id') }}");
    for sheet in [
        "\u{FEFF}\u{FEFF}id,note\n\u{a0}a\u{200b},“x”\n\"#b\", \"y \"\"z\"\"\"\n",
        "id\u{a0};\u{2060}note\r\na;“x”\r\n\u{FEFF}\"#b\";y \"z\"\r\n",
    ] {
        project.write("s.csv", sheet);
        project
            .ok()
            .out("[{\"id\":\"a\",\"note\":\"“x”\"},{\"id\":\"#b\",\"note\":\"y \\\"z\\\"\"}]\n");
    }
    for (sheet, line, cause) in [
        ("\u{FEFF}id,note\na,x\n\u{FEFF}id,note\nb,y\n", 3, "repeats the header"),
        ("“id”,“note”\na,x\n", 1, CURLY),
        ("id,note\n“a”,x\n", 2, CURLY),
        ("id,note\na,“x, y”\n", 2, CURLY),
        ("id,note\na, \"x, y\"\n", 2, "remove the space"),
        ("```csv\nid,note\na,x\n```\n", 4, "Markdown's fence"),
        ("id,note\na,x\n#b,y\n", 3, "seems to be a comment"),
        ("| id | note |\n|---|:---|\n| a | x |\n", 2, "a line of dashes"),
    ] {
        project.write("s.csv", sheet);
        project.fails(3).err_has(&[&format!("s.csv:{line}"), cause]);
    }
}

#[test]
fn a_number_with_a_comma_is_never_ordered_or_computed_as_text() {
    let printing = |expression: &str| {
        let playbook =
            format!("r: ${{{{ table('s.csv') }}}}\nsteps:\n- run: echo ${{{{ {expression} }}}}");
        Project::new(&playbook)
            .file("s.csv", "id;dose;cost;gpus\na;10,5;1.200,5;2,3\nb;9,5;900;0,1\n")
    };
    for (expression, text) in [
        ("r | max(attribute='dose')", "10,5"),
        ("r | sort(attribute='cost')", "1.200,5"),
        ("r[0].dose > r[1].dose", "10,5"),
        ("r[0].dose * 2", "10,5"),
        ("r[0].dose + r[1].dose", "10,5"),
    ] {
        printing(expression).fails(3).err_has(&[text, "write it with a decimal point"]);
    }
    printing("r | map(attribute='gpus') | min").ok().out("0,1\n");
    printing("r[0].dose + 'mg'").ok().out("10,5mg\n");
    printing("(r[0].dose | replace(',', '.') | float) * 2").ok().out("21.0\n");
}

#[test]
fn a_mistyped_header_is_an_error_and_is_not_ignored() {
    let project = Project::new("whitelist: [f.py]\nsteps: [{action: f}]");
    for (header, cause) in [
        ("# /// script\n# dependencies = ['a']", "`#` and a space are missing, on line 3"),
        ("# /// script\n#dependencies = ['a']\n# ///", "are missing, on line 2"),
        ("# /// script\n\n# dependencies = ['a']\n# ///", "are missing, on line 2"),
        ("#/// script\n# dependencies = ['a']\n# ///", "one space on each side"),
        ("#\u{a0}/// script\n# dependencies = ['a']\n# ///", "a no-break space on line 1"),
        ("# /// script\n#\u{a0}dependencies = ['a']\n# ///", "a no-break space on line 2"),
        ("# /// script\n#\n# dependencies = [“a”]\n# ///", "a curly quote on line 3"),
        ("# /// script\n# ///\n\n# /// script\n# ///", "is there twice"),
    ] {
        project.write("f.py", format!("{header}\n#[playbook(f)]\ndef f(ctx): print('ran')"));
        project.fails(3).out("").err_has(&["header of f.py", cause]);
    }
}

#[test]
fn a_mistyped_list_of_packages_is_an_error_before_the_first_step() {
    let project = Project::new("steps: [{python: {requirements: r.txt}, run: echo ran}]")
        .file("conda.yml", "steps: [{python: {conda: e.yml}, run: echo ran}]");
    for (line, cause) in [
        ("–r more.txt", DASH),
        ("-r\u{a0}more.txt", NO_BREAK),
        ("a; python_version < “4”", CURLY),
        ("a\u{200b}==1", "U+200B"),
    ] {
        project.write("r.txt", line);
        project.run("check p.yml").code(3).err_has(&[cause]);
    }
    for (text, place, fix) in [
        ("dependencies: [“a=1”]", "e.yml:1", CURLY),
        ("dependencies:\n- pip:\n- a", "e.yml:2", "indent the packages"),
        ("dependencies:\n- pip:\n  - a: 1", "e.yml:3", "NAME==VERSION"),
        ("dependencies: [a]\nchannels:\n- b:", "e.yml:3", "- CHANNEL"),
        ("dependencies: [a]\nvariables:\n- A=1", "e.yml:3", "NAME: VALUE"),
    ] {
        project.write("e.yml", text);
        project.run("check conda.yml").code(3).err_has(&[place, fix]);
    }
}
