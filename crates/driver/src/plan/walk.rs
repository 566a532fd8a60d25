//! The purposes for which the check walks through a playbook's steps.

use super::{Role, Step};

#[derive(Clone, Copy, PartialEq)]
pub enum Walk {
    /// Judges the tasks that this run has chosen.
    Check,
    /// Lists for `playbook lock` what the chosen tasks need.
    List,
    /// Learns which images the steps make, whether or not this run has chosen them.
    SurveyImages,
    /// Lists for `playbook lock` what all steps need and make, chosen or not.
    SurveyAll,
}

impl Walk {
    /// A survey ignores `when`, and its problems are not reported.
    pub fn is_survey(self) -> bool {
        matches!(self, Self::SurveyImages | Self::SurveyAll)
    }

    /// Whether the walk asks if the tasks may run, and not only what they need.
    pub fn judges(self) -> bool {
        self == Self::Check
    }

    pub fn looks_at_environments(self) -> bool {
        self != Self::SurveyImages
    }

    pub fn visits(self, step: &Step) -> bool {
        if self.is_survey() {
            step.is_group() || step.sets_state() || step.may_need_pins()
        } else {
            step.role == Role::Runs
        }
    }
}
