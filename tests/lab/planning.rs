//! The planner's predictions, against real routers.
