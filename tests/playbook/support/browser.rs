//! A headless Chromium, driven through the pipe of its debugging protocol.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use serde_json::{Value, json};

use super::{Project, eventually, installed};

const FLAGS: &str = "--headless --no-sandbox --disable-gpu --remote-debugging-pipe --no-proxy-server \
    --disable-background-networking --disable-component-update --user-data-dir=../browser \
    '--host-resolver-rules=MAP * ~NOTFOUND'";

pub struct Browser {
    child: Child,
    responses: BufReader<ChildStdout>,
    session: Option<Value>,
    /// The exceptions that the page has thrown, its log entries, and its network requests.
    pub errors_and_requests: Vec<String>,
}

impl Browser {
    /// Opens the project's `file`, and waits until the page has loaded.
    pub fn open(project: &Project, file: &str) -> Result<Self, String> {
        installed("chromium")?;
        let mut command = project.command("bash");
        command.args(["-c", &format!("exec chromium {FLAGS} 3<&0 4>&1 </dev/null &>/dev/null")]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let responses = BufReader::new(child.stdout.take().unwrap());
        let mut browser = Self { child, responses, session: None, errors_and_requests: Vec::new() };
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

    /// Calls a method of the debugging protocol, and returns its result.
    pub fn call(&mut self, method: &str, parameters: &Value) -> Value {
        let mut request = json!({"id": 1, "method": method, "params": parameters});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        write!(self.child.stdin.as_mut().unwrap(), "{request}\0").unwrap();
        loop {
            let mut message = Vec::new();
            self.responses.read_until(0, &mut message).unwrap();
            assert_eq!(message.pop(), Some(0), "the browser has ended");
            let mut message: Value = serde_json::from_slice(&message).unwrap();
            match message["method"].as_str() {
                None => return message["result"].take(),
                Some("Network.requestWillBeSent") if message["params"]["type"] == "Document" => {}
                Some(
                    "Runtime.exceptionThrown" | "Log.entryAdded" | "Network.requestWillBeSent",
                ) => self.errors_and_requests.push(message.to_string()),
                Some(_) => {}
            }
        }
    }

    /// Returns the value of a JavaScript expression, which must not throw.
    #[track_caller]
    pub fn evaluate(&mut self, script: &str) -> Value {
        let mut answer =
            self.call("Runtime.evaluate", &json!({"expression": script, "returnByValue": true}));
        assert!(answer["exceptionDetails"].is_null(), "{answer}");
        answer["result"]["value"].take()
    }

    /// Returns the text of each element that `selector` matches.
    #[track_caller]
    pub fn texts(&mut self, selector: &str) -> Vec<String> {
        let script =
            format!("[...document.querySelectorAll({selector:?})].map(n => n.textContent)");
        serde_json::from_value(self.evaluate(&script)).unwrap()
    }
}

impl Drop for Browser {
    /// Chromium exits, with all its processes, once its pipe is closed.
    fn drop(&mut self) {
        self.child.stdin.take();
        let _ = self.child.wait();
    }
}
