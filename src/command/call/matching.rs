//! Replies that match patterns. One that takes long is made after the locks are gone, on a thread
//! that may block.

use std::sync::Arc;

use super::Call;
use crate::clients::Client;
use crate::glob::{GaveUp, Matcher};
use crate::resp::{Footprint, Output};

/// Runs `work` for as long as it takes, unless the client is killed. The caller holds no lock.
pub fn patiently<R>(client: &Arc<Client>, work: impl FnOnce(&mut Matcher) -> R) -> R {
    tokio::task::block_in_place(|| work(&mut Matcher::Patient(&|| client.is_killed())))
}

impl Call<'_, '_> {
    /// `reply` writes nothing until it has made all its matches.
    pub fn reply_matching(
        &mut self,
        reply: impl Fn(&mut Matcher, &mut Output) -> Result<(), GaveUp> + Send + 'static,
    ) {
        if reply(&mut Matcher::quick(), self.out).is_ok() {
            return;
        }
        let (client, protocol) = (self.session.client.clone(), self.out.protocol);
        self.out.later(Footprint::of_keyspace(0), async move {
            let mut out = Output::default();
            out.protocol = protocol;
            _ = patiently(&client, |matcher| reply(matcher, &mut out));
            std::mem::take(&mut out.bytes)
        });
    }
}

pub fn retain_matching<T>(
    items: impl IntoIterator<Item = T>,
    mut is_match: impl FnMut(&T) -> Result<bool, GaveUp>,
) -> Result<Vec<T>, GaveUp> {
    let mut found = Vec::new();
    for item in items {
        if is_match(&item)? {
            found.push(item);
        }
    }
    Ok(found)
}
