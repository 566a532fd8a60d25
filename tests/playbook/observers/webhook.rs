//! The bundled `webhook`.

use serde_json::{Value, json};

use crate::support::mock_server::{MockServer, declare};
use crate::support::{Project, free_port};

fn server() -> MockServer {
    MockServer::start(|_| (200, Value::Null))
}

#[test]
fn a_failure_is_posted_with_its_error_and_last_lines() {
    let server = server();
    let plugins = declare("webhook", "${{ secrets.hook }}", "headers: {x-key: open}");
    let project = Project::new(&format!(
        "{plugins}secrets: {{hook: {{env: HOOK}}}}\nsteps:\n\
         - {{run: exit 1, on_failure: continue}}\n\
         - {{id: fit, matrix: {{lr: [1]}}, run: 'seq 100; echo ${{{{ secrets.hook }}}}; exit 7'}}"
    ))
    .env("HOOK", format!("{}/private", server.url));
    project.fails(4);
    let [request] = &server.take()[..] else { panic!("not one request") };
    assert_eq!([&request.path, &request.headers["x-key"]], ["/private", "open"]);
    let notice = &request.body;
    assert!(notice["status"] == "failed" && notice["exit_code"] == 4 && notice["failed"] == 1);
    let task = &notice["failures"][0];
    assert_eq!(
        json!([task["label"], task["parameters"], task["exit_code"]]),
        json!(["fit", {"lr": 1}, 7])
    );
    assert!(notice["error"].as_str().unwrap().contains('7'));
    let lines = (82..=100).map(|number| number.to_string()).chain(["***".into()]);
    assert_eq!(task["last_lines"], lines.collect::<Value>());
}

#[test]
fn on_chooses_the_occasions() {
    let server = server();
    let project = Project::new("");
    for (on, script, expected) in [
        ("", "true", vec![]),
        ("on: success", "false", vec![]),
        ("on: always", "true", vec!["success"]),
        ("on: [start, failure]", "false", vec!["start", "failure"]),
        ("on: [stopped]", "kill $PPID; sleep 100", vec!["stopped"]),
    ] {
        let plugins = declare("webhook", &server.url, on);
        project.write("p.yml", format!("{plugins}steps: [{{run: '{script}'}}]"));
        project.run("p.yml");
        let events: Vec<_> = server.take().iter().map(|it| it.body["event"].clone()).collect();
        assert_eq!(events, expected, "{on}");
    }
    project.write("p.yml", declare("webhook", &server.url, "on: failed") + "steps: []");
    project.run("check p.yml").code(3).err_has(&["p.yml:5"]);
}

#[test]
fn a_steps_text_stays_text_in_slack() {
    let server = server();
    let plugins = declare("webhook", &server.url, "format: slack");
    Project::new(&format!("{plugins}steps: [{{id: a, run: cat text; false}}]"))
        .file("text", "``` <!channel> & \x1b[31mred\n")
        .fails(4);
    let body = server.take().remove(0).body;
    let text = body["text"].as_str().unwrap();
    assert!(text.starts_with("*p.yml has failed ("), "{text}");
    assert!(text.ends_with("\n```\n''' &lt;!channel&gt; &amp; red\n```"), "{text}");
    assert_eq!(body.as_object().unwrap().len(), 1);
}

#[test]
fn a_busy_server_is_asked_again_and_a_missing_one_is_a_warning() {
    let mut statuses = [503, 200, 404].into_iter();
    let server = MockServer::start(move |_| (statuses.next().unwrap(), Value::Null));
    let playbook = |url: &str| declare("webhook", url, "on: always") + "steps: []";
    let project = Project::new(&playbook(&server.url));
    project.ok().err_lacks("not delivered");
    assert_eq!(server.take().len(), 2);
    project.ok().err_has(&["the notice was not delivered: the server answered 404"]);
    project.write("p.yml", playbook(&format!("http://127.0.0.1:{}", free_port())));
    project.ok().err_has(&["the notice was not delivered", "could not reach 127.0.0.1"]);
}

#[test]
fn an_imposed_webhook_posts_a_refusal() {
    let server = server();
    let observer = format!(
        "{{src: 'bundled:webhook', config: {{url: '{}'}}, allow: {{net: [127.0.0.1]}}}}",
        server.url
    );
    let policy = format!("{{observers: [{observer}], host_steps: false}}");
    Project::new("steps: [{run: 'true'}]").under(&policy).code(5);
    let notice = server.take().remove(0).body;
    assert!(notice["status"] == "refused" && notice["error"].as_str().unwrap().contains("host"));
}

#[test]
fn a_server_that_repeats_the_path_of_a_secret_url_does_not_get_it_printed() {
    let server = MockServer::start(|request| (404, json!(request.path)));
    let plugins = declare("webhook", "${{ secrets.hook }}", "on: always");
    Project::new(&format!("{plugins}secrets: {{hook: {{env: HOOK}}}}\nsteps: []"))
        .env("HOOK", format!("{}/hooks/hunter2hunter2", server.url))
        .ok()
        .err_has(&["the server answered 404"])
        .err_lacks("hunter2");
}

#[test]
fn a_secret_that_is_printed_before_it_is_read_is_not_posted() {
    let server = server();
    let plugins = declare("webhook", &server.url, "headers: {x-key: '${{ secrets.early }}'}");
    Project::new(&format!(
        "{plugins}secrets: {{early: {{env: EARLY}}, late: {{run: cat token}}, digit: {{run: echo 4}}}}\n\
         steps: [{{run: 'echo is $(cat token); false'}}]\n\
         finally: [{{run: 'test -n ${{{{ secrets.late }}}} -a -n ${{{{ secrets.digit }}}}'}}]"
    ))
    .file("token", "hunter2\"hunter2")
    .env("EARLY", "open-sesame")
    .fails(4);
    let request = server.take().remove(0);
    assert_eq!(request.body["failures"][0]["last_lines"], json!(["is ***"]));
    assert_eq!(request.body["exit_code"], 4);
    assert_eq!(request.headers["x-key"], "open-sesame");
}
