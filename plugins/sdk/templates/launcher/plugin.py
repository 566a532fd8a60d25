from playbook_sdk import RUNNING, Captured, Error, JobState, Mapping, capture, ended, launcher


@launcher
class Background:
    """A launcher whose scheduler is this machine: a job is a background process.

    Replace the three commands with those of your scheduler.
    """

    def submit(self, job: Mapping) -> str:
        if job.get("queue"):
            raise Error(f"there is no queue `{job['queue']}`")
        started = shell('setsid "$1" >"$2" 2>&1 & echo $!', job["script"], job["log"])
        if started.exit_code != 0:
            raise Error(f"the job was refused: {started.stderr_text}")
        return started.stdout_text.strip()

    def status(self, id: str) -> JobState:
        return RUNNING if shell('kill -0 "$1"', id).exit_code == 0 else ended("its process is gone")

    def cancel(self, id: str) -> None:
        # The exit code is ignored, since a job that has ended already is no failure.
        shell('kill "$1"', id)


def shell(script: str, *values: str) -> Captured:
    """Runs `script`. The `values` are its arguments, so that the shell never reads them as code."""
    return capture("sh", ["-c", script, "sh", *values])
