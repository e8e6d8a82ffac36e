//! The settings that a message may point to. A Rust program knows them as methods, and the command
//! as flags.

#[derive(Clone, Copy, Debug)]
pub(crate) enum Setting {
    Start,
    Search,
    Sigma,
    Noise,
    RelativeNoise,
    Trials,
    EstimatedScale,
    TimeBudget,
    Each,
    Profiles,
    EvaluationBudget,
    Runs,
    Filter,
    #[cfg(feature = "table")]
    Decimal,
    #[cfg(feature = "table")]
    DecimalPoint,
    #[cfg(feature = "table")]
    DecimalComma,
    #[cfg(feature = "table")]
    Parameter,
    #[cfg(feature = "table")]
    HeaderLine,
    #[cfg(feature = "table")]
    Sheet,
    #[cfg(feature = "table")]
    Transpose,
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
            Setting::Noise => "`with_noise`",
            Setting::RelativeNoise => "`with_relative_noise`",
            Setting::Trials => "`with_trials`",
            Setting::EstimatedScale => "use `with_estimated_scale`",
            Setting::TimeBudget => "`with_time_budget`",
            Setting::Each => "`fit_each`",
            Setting::Profiles => "`with_profiles`",
            Setting::EvaluationBudget => "`with_evaluation_budget`",
            Setting::Runs => "`with_runs`",
            Setting::Filter => "`with_filter`",
            #[cfg(feature = "table")]
            Setting::Decimal => "`with_decimal`",
            #[cfg(feature = "table")]
            Setting::DecimalPoint => "`with_decimal(Decimal::Point)`",
            #[cfg(feature = "table")]
            Setting::DecimalComma => "`with_decimal(Decimal::Comma)`",
            #[cfg(feature = "table")]
            Setting::Parameter => "rename it",
            #[cfg(feature = "table")]
            Setting::HeaderLine => "`with_header_line`",
            #[cfg(feature = "table")]
            Setting::Sheet => "`with_sheet`",
            #[cfg(feature = "table")]
            Setting::Transpose => "`with_transposed`",
        })
    }
}
