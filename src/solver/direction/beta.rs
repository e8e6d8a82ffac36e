//! The classic formulas for `β` in `d = −P g + β d₋`, as in Betcke and Rullan's lectures. [`Method`] gives
//! each one for `P = I`.

use super::Method;

/// The dot products that the formulas are made of.
#[derive(Clone, Copy)]
pub(super) struct BetaProducts {
    /// `gᵀP g`
    pub norm: f64,
    /// `g₋ᵀP g₋`
    pub last_norm: f64,
    /// `yᵀP g`
    pub change: f64,
    /// `d₋ᵀy`
    pub curvature: f64,
    /// `d₋ᵀg`
    pub slope: f64,
}

impl BetaProducts {
    /// `g₋ᵀP g`
    pub fn overlap(&self) -> f64 {
        self.norm - self.change
    }

    pub fn beta(&self, method: Method) -> f64 {
        let fletcher_reeves = self.norm / self.last_norm;
        let polak_ribiere = self.change / self.last_norm;
        match method {
            Method::FletcherReeves => fletcher_reeves,
            Method::PolakRibiere => polak_ribiere,
            Method::PolakRibierePlus => polak_ribiere.max(0.0),
            Method::Hybrid => polak_ribiere.max(-fletcher_reeves).min(fletcher_reeves),
            Method::DaiYuan => self.norm / self.curvature,
            Method::HagerZhang => {
                let change_norm = self.norm - 2.0 * self.overlap() + self.last_norm;
                (self.change - 2.0 * self.slope * (change_norm / self.curvature)) / self.curvature
            }
            // Powell's equations 3.5 and 3.12.
            Method::HestenesStiefel | Method::BealePowell | Method::LearnedBealePowell => {
                self.change / self.curvature
            }
            Method::SteepestDescent | Method::MemoryGradient => 0.0,
        }
    }
}
