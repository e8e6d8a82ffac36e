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
    #[cfg(feature = "table")]
    Filter,
    #[cfg(feature = "table")]
    Decimal,
    #[cfg(feature = "table")]
    DecimalPoint,
    #[cfg(feature = "table")]
    DecimalComma,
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
            #[cfg(feature = "table")]
            Setting::Filter => "`with_filter`",
            #[cfg(feature = "table")]
            Setting::Decimal => "`with_decimal`",
            #[cfg(feature = "table")]
            Setting::DecimalPoint => "`with_decimal(Decimal::Point)`",
            #[cfg(feature = "table")]
            Setting::DecimalComma => "`with_decimal(Decimal::Comma)`",
        })
    }
}
