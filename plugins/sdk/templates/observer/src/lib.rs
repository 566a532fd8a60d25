//! An observer that names the slowest task of a run.

use playbook_sdk::observer::{Event, Kind, Observer, Run};
use playbook_sdk::{Result, warn};

playbook_sdk::export!(include_str!("../plugin.json"), observer: Slowest);

/// One value lasts for the whole run.
#[derive(Default)]
struct Slowest {
    label: Option<String>,
    seconds: f64,
}

impl Observer for Slowest {
    fn start(_run: Run) -> Result<Self> {
        Ok(Self::default())
    }

    fn observe(&mut self, events: Vec<Event>) -> Result<()> {
        for event in events {
            if let Kind::StepEnd(task) = event.kind
                && task.duration >= self.seconds
            {
                *self = Self {
                    label: Some(task.label),
                    seconds: task.duration,
                };
            }
        }
        Ok(())
    }

    fn finish(self, _lost: u64) -> Result<()> {
        if let Some(label) = self.label {
            warn!("The slowest task was {label}");
        }
        Ok(())
    }
}

#[test]
fn it_keeps_the_slowest_task() {
    let events = [
        r#"{"type": "step_end", "label": "train", "duration": 60}"#,
        r#"{"type": "step_end", "label": "report", "duration": 1}"#,
    ];
    let mut slowest = Slowest::default();
    slowest
        .observe(events.map(|json| Event::parse(json).unwrap()).into())
        .unwrap();
    assert_eq!(slowest.label.as_deref(), Some("train"));
}
