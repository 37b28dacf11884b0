//! The search for paths across ASes, beside brute force.

fn main() {}
