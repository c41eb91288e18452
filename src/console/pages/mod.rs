//! One module for each section of the console.

pub mod agent;
pub mod agents;
pub mod audit;
pub mod hints;
pub mod inspector;
pub mod overview;
pub mod reviews;
