//! From figures to moves: bounds, ranking, the switching policies, and what damps them.

pub mod bounds;
pub mod cumulative;
pub mod damping;
pub mod loss_test;
pub mod own_load;
pub mod price;
pub mod rank;
pub mod reason;
pub mod sociable;
pub mod switch;
pub mod traffic;
