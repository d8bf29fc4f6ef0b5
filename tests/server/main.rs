//! Tests through a real socket. Those in `peers` need outside programs, and `.ci/run` runs them.

mod admin;
mod configuration;
mod crashes;
mod documented;
mod draws;
mod faults;
mod harness;
mod keys;
mod limits;
mod linearizable;
mod manual;
mod member_expiry;
mod model;
mod peers;
mod persistence;
mod program;
mod protocol;
mod pubsub;
mod replication;
mod seams;
mod security;
mod sets;
mod storm;
mod transactions;
