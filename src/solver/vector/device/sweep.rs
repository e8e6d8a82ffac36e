//! Runs the queue of operations on a device.

use super::OnDevice;
use super::sums::Sums;
use crate::solver::vector::queue::{Op, OpQueue};

impl OnDevice {
    pub fn run(&mut self, queue: &OpQueue, results: &mut [f64]) -> Result<(), String> {
        let mut sums = Sums::default();
        for op in &queue.ops {
            let (out, tensor) = match op {
                Op::Combine(out, terms) => (*out, self.combine(&queue.terms[terms.clone()])),
                Op::Map(out, formula) => (*out, self.map(*formula)),
                Op::Reduce(reduction) => {
                    sums.push(self, *reduction);
                    continue;
                }
            };
            self.set(out, tensor);
            sums.forget(out);
        }
        results.copy_from_slice(&sums.read(self, Vec::new())?.0);
        self.end_sweep()
    }
}
