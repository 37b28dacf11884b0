//! Why a destination can have no trial, though trials are turned on.

use crate::base::input::values::keywords;

keywords! {
    pub enum TrialObstacle {
        ObserveMode = "observe-mode",
        RouterElsewhere = "router-elsewhere",
        Pinned = "pinned",
        Unsteerable = "unsteerable",
    }
}

impl TrialObstacle {
    pub fn explain(self) -> &'static str {
        match self {
            Self::ObserveMode => "trials need mode = \"enforce\"",
            Self::RouterElsewhere => "this host's kernel does not route its traffic, so it cannot mark connections",
            Self::Pinned => "it is pinned",
            Self::Unsteerable => "it cannot be steered",
        }
    }
}
