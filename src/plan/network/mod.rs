//! The network behind the edge: link weights and backup capacity.
