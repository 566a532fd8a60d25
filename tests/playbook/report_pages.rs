//! Tests of the report's curves, groups and comparisons, in a real browser.

use indoc::indoc;
use serde_json::{Value, json};

use crate::support::browser::Browser;
use crate::support::{Project, eventually};

const FIT: &str = indoc! {"
    import playbook
    #[playbook(fit)]
    def fit(ctx):
        print('fitting', ctx.rate)
        for epoch in range(11):
            loss = 50 * ctx.model.depth * ctx.rate**epoch if epoch < 8 or ctx.rate < 0.9 else float('nan')
            playbook.log({'<img src=x>': {'a': 1}}, epoch=epoch, loss=loss, phase='train')
        return {'score': ctx.rate * ctx.model.depth}
"};

const SWEEP: &str =
    "model: {depth: 2, kind: tree}\nsteps: [{id: fit, action: fit, matrix: {rate: [0.5, 0.9]}}]";

/// Picks `option` in the list that has it.
fn choose(page: &mut Browser, option: &str) {
    page.evaluate(&format!(
        "{{ const option = [...document.querySelectorAll('.curves option')].find(o => o.text == {option:?});
           option.selected = true; option.parentNode.onchange(); }}"
    ));
}

/// Moves the mouse to a place in the last element that `selector` matches, given as shares of its
/// width and height, and clicks.
fn click_at(page: &mut Browser, selector: &str, across: f64, down: f64) {
    let place = page.evaluate(&format!(
        "{{ const node = [...document.querySelectorAll({selector:?})].pop(); node.scrollIntoView({{block: 'center'}});
           const box = node.getBoundingClientRect(); [box.x + {across} * box.width, box.y + {down} * box.height] }}"
    ));
    for kind in ["mouseMoved", "mousePressed", "mouseReleased"] {
        let event =
            json!({"type": kind, "x": place[0], "y": place[1], "button": "left", "clickCount": 1});
        page.call("Input.dispatchMouseEvent", &event);
    }
}

/// Whether the last chart has any pixel in each of the palette's first three colours.
fn colors_drawn(page: &mut Browser) -> Value {
    page.evaluate(
        "{ const canvas = [...document.querySelectorAll('.chart canvas')].at(-2);
           const {data} = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
           [[59, 130, 214], [238, 127, 29], [42, 162, 89]].map(color => data.some((_, at) =>
             at % 4 == 0 && color.every((part, index) => Math.abs(data[at + index] - part) < 4))) }",
    )
}

#[test]
fn a_sweeps_curves_share_their_axes() {
    let project = Project::python(FIT, SWEEP);
    project.run("p.yml -j1 --report page.html").code(0);
    let mut page = need!(Browser::open(&project, "page.html"));

    assert_eq!(page.texts("figcaption"), ["<img src=x>.a", "loss"]);
    assert_eq!(page.texts(".key"), ["rate=0.5", "rate=0.9"]);
    assert_eq!(page.texts(".axis"), ["epoch", "epoch"]);
    assert_eq!(page.texts("figure + figure .across"), ["0", "2", "4", "6", "8", "10"]);
    assert_eq!(page.texts("figure + figure .up"), ["20", "40", "60", "80", "100"]);
    assert_eq!(colors_drawn(&mut page), json!([true, true, false]));
    assert_eq!(page.texts("th")[4], "last loss");
    assert_eq!(page.texts("td:nth-child(5)"), ["0.0976563", "NaN"]);

    choose(&mut page, "logarithmic");
    assert_eq!(page.texts("figure + figure .up"), ["0.1", "1", "10", "100"]);
    click_at(&mut page, ".chart", 0.99, 0.85);
    assert_eq!(page.texts(".caption")[1], "0.0976563 at epoch 10 · 1. fit rate=0.5");
    eventually("an open task", || page.texts("details[open] summary").len() == 1);
    assert!(page.texts("#run-1[open] summary")[0].ends_with(" MiB"));
    choose(&mut page, "seconds");
    assert_eq!(page.texts(".axis"), ["seconds", "seconds"]);
    assert_eq!(page.errors_and_requests, [""; 0]);
}

#[test]
fn a_reused_task_has_the_curves_and_output_of_the_run_that_made_it() {
    let project = Project::python(FIT, SWEEP);
    project.ok();
    project.run("p.yml -j1 --resume --set rate=[0.1,0.9] --report page.html").code(0);
    let mut page = need!(Browser::open(&project, "page.html"));
    assert_eq!(page.texts("td:first-child"), ["ok", "reused"]);
    assert_eq!(colors_drawn(&mut page), json!([true, true, false]));
    assert!(page.texts("#run-2 pre").contains(&"fitting 0.9\n".into()));
}

#[test]
fn a_long_curve_is_thinned_and_keeps_its_spike_and_its_ends() {
    let project = Project::new(indoc! {r#"
        steps:
        - run: |
            seq 50000 | sed 's/.*/{"step": &, "loss": 1}/; 31337s/: 1}/: 1000}/' >>$PLAYBOOK_METRICS
    "#});
    project.run("p.yml --report page.html").code(0);
    assert!(project.read("page.html").len() < 300_000);
    let mut page = need!(Browser::open(&project, "page.html"));
    assert_eq!(page.texts("h2")[2], format!("Metrics: {}", page.texts(".lane span")[0]));
    assert!(page.texts(".curves > .soft")[0].contains("of 50,000 points"));
    for (across, down, point) in [
        (0.6, 0.01, "1000 at step 31337 "),
        (0.01, 0.9, "1 at step 1 "),
        (0.99, 0.9, "1 at step 50000 "),
    ] {
        click_at(&mut page, ".chart", across, down);
        assert!(page.texts(".caption")[0].starts_with(point), "{:?}", page.texts(".caption"));
    }
}

#[test]
fn the_one_failure_among_a_groups_thousand_items_is_easy_to_find() {
    let project = Project::new(indoc! {"
        steps:
        - id: each
          matrix: {n: '${{ range(1000) | list }}'}
          steps:
          - {id: trim, run: 'test ${{ n }} != 777'}
          - id: inner
            steps: [{id: align, action: sys_ctxdump, when: false}, {id: count, run: x, when: false}]
        - {id: merge, run: x}
    "});
    project.run("p.yml -q --keep-going --report page.html").code(4);
    let mut page = need!(Browser::open(&project, "page.html"));

    assert_eq!(page.texts("h2"), ["Timeline", "Graph", "Group: 1. each", "Steps"]);
    assert_eq!(page.texts(".failures a"), ["2. each.trim n=777"]);
    assert_eq!(page.texts(".tally"), ["1,000 items: 1 failed, 999 ok"]);
    assert_eq!(
        page.texts("th"),
        ["status", "n", "each.trim", "each.inner.align", "each.inner.count"]
    );
    let first = page.texts("tbody tr:first-child td");
    assert_eq!([&first[0], &first[1], &first[3]], ["failed", "777", "not run"]);
    assert_eq!(page.texts(".lane").len(), 3);
    assert!(page.texts("details").len() <= 200);

    let nesting = page.evaluate(
        "{ const boxes = [...document.querySelectorAll('svg rect')].map(box => box.getBoundingClientRect());
           boxes.map(own => boxes.filter(box => box.left < own.left && box.right > own.right
             && box.top < own.top && box.bottom > own.bottom).length) }",
    );
    assert_eq!(nesting, json!([0, 1, 1, 2, 2, 0]));

    page.evaluate(
        "{ const box = document.querySelector('.group input'); box.value = '999'; box.oninput() }",
    );
    assert_eq!(page.texts("td:nth-child(2)"), ["999"]);
    click_at(&mut page, "td:nth-child(3) a", 0.5, 0.5);
    eventually("the item's task", || page.texts("details[open] summary")[0].contains("n=999"));
    click_at(&mut page, ".items .failed", 0.5, 0.5);
    assert_eq!(page.texts(".caption"), ["n=777 · 2. each.trim: 1 failed"]);
    assert_eq!(page.errors_and_requests, [""; 0]);
}

/// The ids of the project's runs, oldest first, as words of a command.
fn run_ids(project: &Project) -> String {
    let listed = project.run("runs --format json").code(0).out;
    let ids = listed
        .lines()
        .rev()
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["id"].to_string());
    ids.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_page_that_is_written_afterwards_shows_what_the_runs_own_page_does() {
    let project = Project::python(FIT, SWEEP);
    project.run("p.yml -j1 --report own.html").code(0);
    project.run("show last --report new/later.html").code(0).out("");
    let shown = |page: &mut Browser| page.texts("h2, td, .tick, .key, summary, pre");
    let own = shown(&mut need!(Browser::open(&project, "own.html")));
    let mut later = need!(Browser::open(&project, "new/later.html"));
    assert_eq!(shown(&mut later), own);
    assert_eq!(later.texts("code"), ["playbook p.yml -j1 --report own.html"]);
    assert_eq!(later.errors_and_requests, [""; 0]);

    project.run("show last --report p.yml").code(2).err_has(&["the playbook itself"]);
    project.run("show last --report p.yml/out").code(1).err_has(&["p.yml/out"]);
}

#[test]
fn a_running_or_killed_run_has_a_page_with_its_curves_so_far() {
    let project = Project::new(indoc! {r#"
        steps:
        - run: |
            seq -f '{"loss": %g}' 3 >>$PLAYBOOK_METRICS; sleep 600
    "#});
    let running = project.start("p.yml");
    let write = |file: &str| {
        project.run(&format!("show last --report {file}"));
        project.read(file)
    };
    eventually("three points", || write("running.html").contains(r#""count":3"#));
    drop(running);
    write("killed.html");
    for status in ["running", "killed"] {
        let mut page = need!(Browser::open(&project, &format!("{status}.html")));
        assert_eq!(page.texts("h1 + p .status"), [status]);
        assert_eq!(page.texts("summary .status"), [status]);
        assert_eq!(page.texts("summary")[0].contains('≥'), status == "killed");
        assert_eq!(page.texts(".across"), ["1", "2", "3"]);
        assert_eq!(page.errors_and_requests, [""; 0]);
    }
}

#[test]
fn a_page_of_several_runs_compares_their_values_results_and_curves() {
    let project = Project::python(FIT, SWEEP);
    project.run("p.yml -j1").code(0);
    project
        .run("p.yml --set model.depth=4 --set rate=[0.5] --set '+note=</script><img src=x>'")
        .code(0);
    project.run(&format!("show {} --report page.html", run_ids(&project))).code(0);
    let mut page = need!(Browser::open(&project, "page.html"));

    assert_eq!(
        page.texts("h2"),
        ["Runs", "Values that differ", "Outcomes", "Results: fit", "Steps"]
    );
    assert_eq!(page.texts("#runs .status"), ["ok", "ok"]);
    let mut values =
        page.texts("#values td").chunks(4).map(|row| row.join(" | ")).collect::<Vec<_>>();
    values.sort();
    assert_eq!(
        values,
        [
            "model.depth | 2 | 4 | fit",
            "note | (none) | \"</script><img src=x>\" | fit",
            "rate | 0.5, 0.9 | 0.5 | fit"
        ]
    );
    assert_eq!(page.texts(".results td:nth-child(2)"), ["A", "B", "A"]);
    assert_eq!(page.texts(".results td:nth-child(4)"), ["1", "2", "1.8"]);
    assert_eq!(page.texts(".key"), ["run=A rate=0.5", "run=A rate=0.9", "run=B rate=0.5"]);
    choose(&mut page, "run");
    assert_eq!(page.texts(".key"), ["A", "B"]);
    assert_eq!(colors_drawn(&mut page)[1], true);
    assert!(page.texts("#run-B1 pre").iter().any(|text| text.contains("depth: 4")));
    assert_eq!((page.texts("img").len(), page.errors_and_requests.len()), (0, 0));
}

#[test]
fn a_metric_is_drawn_against_its_own_counter_and_the_legend_is_in_order() {
    let code = indoc! {"
        import playbook
        #[playbook(fit)]
        def fit(ctx):
            for step in range(6):
                playbook.log(step=step, loss=ctx.rate)
                if step % 2:
                    playbook.log(epoch=step // 2, score=step)
    "};
    let sweep = "steps: [{action: fit, matrix: {rate: [0.1, 0.01, 0.05], seed: [1, 2]}}]";
    let project = Project::python(code, sweep);
    project.run("p.yml --report page.html").code(0);
    let mut page = need!(Browser::open(&project, "page.html"));
    assert_eq!(page.texts(".axis"), ["step", "epoch"]);
    assert_eq!(
        page.texts(".key")[..3],
        ["rate=0.01 seed=1", "rate=0.01 seed=2", "rate=0.05 seed=1"]
    );
    assert_eq!(page.texts(".sweep option:checked"), ["last loss", "rate"]);
}

#[test]
fn a_curve_does_not_hide_the_equal_curve_of_another_run() {
    let project =
        Project::new(r#"steps: [{run: "seq -f '{\"loss\": %g}' 3 >>$PLAYBOOK_METRICS"}]"#);
    project.ok();
    project.ok();
    project.run(&format!("show {} --report page.html", run_ids(&project))).code(0);
    let mut page = need!(Browser::open(&project, "page.html"));
    assert_eq!(colors_drawn(&mut page)[0], true);
}
