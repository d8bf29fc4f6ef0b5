pub mod config;
pub mod glob;
pub mod keyspace;
pub mod memory;
pub mod resp;
pub mod set;
