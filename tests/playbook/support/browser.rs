//! A real Chromium, driven over its debugging pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use serde_json::{Value, json};

use super::{Project, eventually, installed};

const FLAGS: &str = "--headless --no-sandbox --disable-gpu --remote-debugging-pipe --no-proxy-server \
    --disable-background-networking --disable-component-update --user-data-dir=../browser \
    '--host-resolver-rules=MAP * ~NOTFOUND'";

pub struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
    /// What the page has thrown or logged, and the requests that it has made.
    pub incidents: Vec<String>,
}

impl Browser {
    pub fn open(project: &Project, file: &str) -> Result<Self, String> {
        installed("chromium")?;
        let mut command = project.command("bash");
        command.args(["-c", &format!("exec chromium {FLAGS} 3<&0 4>&1 </dev/null &>/dev/null")]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut browser = Self { child, answers, session: None, incidents: Vec::new() };
        let target = browser.call("Target.createTarget", &json!({"url": "about:blank"}));
        let attach = json!({"targetId": target["targetId"], "flatten": true});
        browser.session = Some(browser.call("Target.attachToTarget", &attach)["sessionId"].take());
        for domain in ["Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), &json!({}));
        }
        let url = format!("file://{}", project.path(file).display());
        browser.call("Page.navigate", &json!({"url": url}));
        eventually("a loaded page", || {
            browser.evaluate("location.protocol + document.readyState") == "file:complete"
        });
        Ok(browser)
    }

    pub fn call(&mut self, method: &str, parameters: &Value) -> Value {
        let mut request = json!({"id": 1, "method": method, "params": parameters});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        write!(self.child.stdin.as_mut().unwrap(), "{request}\0").unwrap();
        loop {
            let mut message = Vec::new();
            self.answers.read_until(0, &mut message).unwrap();
            assert_eq!(message.pop(), Some(0), "the browser has ended");
            let mut message: Value = serde_json::from_slice(&message).unwrap();
            match message["method"].as_str() {
                None => return message["result"].take(),
                Some("Network.requestWillBeSent") if message["params"]["type"] == "Document" => {}
                Some(
                    "Runtime.exceptionThrown" | "Log.entryAdded" | "Network.requestWillBeSent",
                ) => self.incidents.push(message.to_string()),
                Some(_) => {}
            }
        }
    }

    #[track_caller]
    pub fn evaluate(&mut self, script: &str) -> Value {
        let mut answer =
            self.call("Runtime.evaluate", &json!({"expression": script, "returnByValue": true}));
        assert!(answer["exceptionDetails"].is_null(), "{answer}");
        answer["result"]["value"].take()
    }

    /// The text of each element that `selector` finds.
    #[track_caller]
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let script =
            format!("[...document.querySelectorAll({selector:?})].map(n => n.textContent)");
        serde_json::from_value(self.evaluate(&script)).unwrap()
    }
}

impl Drop for Browser {
    /// It ends, with all its processes, once its pipe is closed.
    fn drop(&mut self) {
        self.child.stdin.take();
        let _ = self.child.wait();
    }
}
