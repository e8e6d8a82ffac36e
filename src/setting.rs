//! The settings that a message may point to. A Rust program knows them as methods, and the command
//! as flags.

#[derive(Clone, Copy, Debug)]
pub(crate) enum Setting {
    Start,
    Search,
    Sigma,
    Profiles,
    EvaluationBudget,
    Runs,
}

/// What the reader of a message calls each setting.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SettingNames(pub fn(Setting) -> &'static str);

impl SettingNames {
    pub fn of(self, setting: Setting) -> &'static str {
        self.0(setting)
    }
}

impl Default for SettingNames {
    fn default() -> Self {
        Self(|setting| match setting {
            Setting::Start => "`with_start`",
            Setting::Search => "`with_search`",
            Setting::Sigma => "`with_sigma`",
            Setting::Profiles => "`with_profiles`",
            Setting::EvaluationBudget => "`with_evaluation_budget`",
            Setting::Runs => "`with_runs`",
        })
    }
}
