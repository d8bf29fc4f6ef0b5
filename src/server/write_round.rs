//! Lets the ready connections of a thread all run before any of them writes.
//!
//! A program with several connections is then woken less often, and commands and the system's
//! sending code take fewer turns in the cache. A connection that is alone waits for nothing.

use std::cell::Cell;

thread_local! {
    /// The client that the thread served first since it last had nothing to do.
    static FIRST: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Call it when the thread has nothing to do.
pub fn end_round() {
    FIRST.set(None);
}

/// Yields, if the thread has served another client in this round.
pub async fn let_others_run(client: u64) {
    match FIRST.get() {
        None => FIRST.set(Some(client)),
        Some(first) if first == client => {}
        Some(_) => tokio::task::yield_now().await,
    }
}
