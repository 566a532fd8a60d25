//! Gets AWS credentials from a program, and again when they are about to expire.

use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{fmt, io};

use futures_util::future::BoxFuture;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use playbook_system::bounded;
use playbook_system::run_context::RunContext;
use serde::Deserialize;
use tokio::sync::Mutex;

use super::aws::check_printable;

/// Credentials are renewed this long before they expire.
const MARGIN: Duration = Duration::from_mins(1);

pub struct CredentialProcess {
    command: Vec<String>,
    run: RunContext,
    known: Mutex<Option<Known>>,
}

struct Known {
    credential: Arc<AwsCredential>,
    expires: Option<SystemTime>,
}

/// What the program prints.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Answer {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

impl CredentialProcess {
    pub fn new(command: Vec<String>, run: &RunContext) -> Self {
        Self { command, run: run.clone(), known: Mutex::default() }
    }

    async fn current(&self) -> io::Result<Arc<AwsCredential>> {
        let mut known = self.known.lock().await;
        known.take_if(|known| known.expires.is_some_and(|time| time < SystemTime::now() + MARGIN));
        let known = match &mut *known {
            Some(known) => known,
            none => none.insert(self.ask().await?),
        };
        Ok(Arc::clone(&known.credential))
    }

    async fn ask(&self) -> io::Result<Known> {
        let [program, arguments @ ..] = &self.command[..] else {
            return Err(io::Error::other("the AWS profile's `credential_process` is no command"));
        };
        let failed = |why: &str| {
            io::Error::other(format!("`{program}`, which gives the AWS credentials, {why}"))
        };
        let mut command = self.run.command(program);
        command.args(arguments).stdin(Stdio::null()).kill_on_drop(true);
        let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        let child = child.map_err(|error| failed(&format!("cannot be started: {error}")))?;
        let output = bounded::output(child, bounded::MAX_SETTINGS_BYTES);
        let output = tokio::time::timeout(self.run.http_timeout(), output)
            .await
            .map_err(|_| failed("does not end"))?
            .map_err(|error| failed(&format!("has an answer that cannot be read: {error}")))?;
        if !output.status.success() {
            let said = String::from_utf8_lossy(&output.stderr);
            return Err(failed(&format!("has failed: {}", said.trim())));
        }
        // The parser's message could quote a key.
        let answer: Answer = serde_json::from_slice(&output.stdout)
            .map_err(|_| failed("has printed no JSON with AccessKeyId and SecretAccessKey"))?;
        check_printable(answer.session_token.iter().chain([&answer.access_key_id]))?;
        let expires = answer.expiration.map(|text| chrono::DateTime::parse_from_rfc3339(&text));
        let expires = expires.transpose().map_err(|_| failed("has printed a wrong Expiration"))?;
        let credential = AwsCredential {
            key_id: answer.access_key_id,
            secret_key: answer.secret_access_key,
            token: answer.session_token,
        };
        Ok(Known { credential: Arc::new(credential), expires: expires.map(Into::into) })
    }
}

impl CredentialProvider for CredentialProcess {
    type Credential = AwsCredential;

    fn get_credential<'own, 'call>(
        &'own self,
    ) -> BoxFuture<'call, object_store::Result<Arc<AwsCredential>>>
    where
        'own: 'call,
    {
        let generic =
            |error: io::Error| object_store::Error::Generic { store: "S3", source: error.into() };
        Box::pin(async move { self.current().await.map_err(generic) })
    }
}

impl fmt::Debug for CredentialProcess {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CredentialProcess").finish_non_exhaustive()
    }
}
