//! From the controller's choice to routes: what may be steered, and the overrides and marks in force.

mod assess;
mod detours;
mod marks;
mod members;
mod obstacle;
mod overrides;
mod preference;
mod unusable;

pub use assess::{Assessment, Assessor};
pub use detours::{Coverage, Detour, DetourRoute, Detours};
pub use marks::{ClassRoute, MARK_RENEWAL, MAX_HOLES, TrialRoute, address_ranges, class_routes, trial_routes};
pub use obstacle::Obstacle;
#[cfg(test)]
pub use overrides::SteeredPath;
pub use overrides::{Override, Overrides, RouteChange, route_changes};
pub use unusable::Unusable;
