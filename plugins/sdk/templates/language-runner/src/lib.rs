//! A language runner for `.say` files, whose functions are lines to print.

use playbook_sdk::{Map, Result, Source};

playbook_sdk::export!(include_str!("../plugin.json"), runner: run);

/// Prints the lines from the function's marker to the next empty line. A word `{key}` is replaced
/// by that key's text in the context.
fn run(source: &Source, function: &str, context: Map) -> Result<Vec<String>> {
    let marker = format!("[playbook({function})]");
    let lines = source.text.lines();
    let body = lines.skip_while(|line| !line.contains(&marker)).skip(1);
    let mut said = Vec::new();
    for line in body.take_while(|line| !line.is_empty()) {
        let word = |word| lookup(word, &context).unwrap_or(word);
        let line = line.split(' ').map(word).collect::<Vec<_>>().join(" ");
        println!("{line}");
        said.push(line);
    }
    Ok(said)
}

fn lookup<'a>(word: &str, context: &'a Map) -> Option<&'a str> {
    let key = word.strip_prefix('{')?.strip_suffix('}')?;
    context.get(key)?.as_str()
}

#[test]
fn only_the_function_is_said() {
    let source = Source {
        path: "a.say".into(),
        text: "#[playbook(a)]\none\n\n#[playbook(b)]\ntwo".into(),
    };
    assert_eq!(run(&source, "a", Map::new()), Ok(vec!["one".into()]));
}
