//! The families of the race. A seed draws a problem's sizes, data, decay, noise, start and budget.

mod equations;
mod images;
mod linear;
mod networks;

use super::draw::{Draw, Problem};

pub struct Family {
    pub name: &'static str,
    pub is_network: bool,
    pub draw: fn(&mut Draw<'_>) -> Problem,
}

pub static FAMILIES: [Family; 8] = [
    Family { name: "deep networks", is_network: true, draw: networks::deep },
    Family { name: "wide networks", is_network: true, draw: networks::wide },
    Family { name: "convolutions", is_network: true, draw: networks::convolutions },
    Family { name: "physics-informed", is_network: true, draw: equations::physics_informed },
    Family { name: "factorizations", is_network: false, draw: linear::factorization },
    Family { name: "images and volumes", is_network: false, draw: images::image },
    Family { name: "linear models", is_network: false, draw: linear::linear_model },
    Family { name: "equations", is_network: false, draw: equations::equation },
];
