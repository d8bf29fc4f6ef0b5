//! Publish and subscribe.

use tokio::sync::oneshot::error::TryRecvError;
use tokio::sync::oneshot::{self};

use super::prelude::*;
use crate::clients::{Class, Topic};
use crate::command::call::matching::{patiently, retain_matching};
use crate::command::session::{Replies, Session};
use crate::glob::Matcher;

commands! {
    /// Listens to channels.
    "subscribe" "channel...",
        -2, BINDS | PUBSUB | ANYTIME | SUBSCRIBED | NO_SCRIPT | CHANNELS, None =>
        direct!(subscribe, Topic::Channel, "subscribe");
    /// Listens to every channel that matches a pattern.
    "psubscribe" "pattern...",
        -2, BINDS | PUBSUB | ANYTIME | SUBSCRIBED | NO_SCRIPT | PATTERNS, None =>
        direct!(subscribe, Topic::Pattern, "psubscribe");
    /// Stops listening to these channels, or to all.
    "unsubscribe" "[channel...]", -1, BINDS | PUBSUB | ANYTIME | SUBSCRIBED | NO_SCRIPT, None =>
        direct!(unsubscribe, Topic::Channel, "unsubscribe");
    /// Stops listening to these patterns, or to all.
    "punsubscribe" "[pattern...]", -1, BINDS | PUBSUB | ANYTIME | SUBSCRIBED | NO_SCRIPT, None =>
        direct!(unsubscribe, Topic::Pattern, "punsubscribe");
    /// Sends a message to a channel's listeners, and counts them.
    "publish" "channel message",
        3, PUBSUB | ANYTIME | FAST | RELAYED | REPEATABLE | CHANNEL, None => direct!(publish);
    /// Listens to shard channels, which are apart from the others.
    "ssubscribe" "shardchannel...",
        -2, BINDS | PUBSUB | ANYTIME | SUBSCRIBED | CHANNELS | SHARDED | NO_SCRIPT, None =>
        direct!(subscribe, Topic::Shard, "ssubscribe");
    /// Stops listening to these shard channels, or to all.
    "sunsubscribe" "[shardchannel...]",
        -1, BINDS | PUBSUB | ANYTIME | SUBSCRIBED | SHARDED | NO_SCRIPT, None =>
        direct!(unsubscribe, Topic::Shard, "sunsubscribe");
    /// Sends a message to a shard channel's listeners, and counts them.
    "spublish" "shardchannel message",
        3, PUBSUB | ANYTIME | FAST | RELAYED | CHANNEL | SHARDED | REPEATABLE, None =>
        direct!(spublish);
    /// Tells who listens to what.
    "pubsub" "", -2, FAMILY, None => direct!(help, "pubsub");
    /// Lists the channels that have a listener.
    "pubsub|channels" "[pattern]", -2, PUBSUB | ANYTIME, None => direct!(channels, Topic::Channel);
    /// Lists the shard channels that have a listener.
    "pubsub|shardchannels" "[pattern]",
        -2, PUBSUB | ANYTIME, None => direct!(channels, Topic::Shard);
    /// Counts the listeners of each channel.
    "pubsub|numsub" "[channel...]", -2, PUBSUB | ANYTIME, None => direct!(numsub, Topic::Channel);
    /// Counts the listeners of each shard channel.
    "pubsub|shardnumsub" "[shardchannel...]",
        -2, PUBSUB | ANYTIME, None => direct!(numsub, Topic::Shard);
    /// Counts the patterns that have a listener.
    "pubsub|numpat" "", 2, PUBSUB | ANYTIME, None => direct!(numpat);
    /// Lists the subcommands.
    "pubsub|help" "", 2, ANYTIME, None => direct!(help, "pubsub");
}

fn confirm(call: &mut Call, topic: Topic, command: &str, name: Option<&[u8]>) {
    let [channels, patterns, shards] =
        call.session.interests.subscriptions.each_ref().map(|it| it.len());
    let Session { modes, nesting, pending, .. } = call.session;
    pending.has_pushed = modes.replies != Replies::On && *nesting == Nesting::TopLevel;
    call.out.push(3);
    call.out.bulk(command);
    name.write(call.out);
    (if topic == Topic::Shard { shards } else { channels + patterns }).write(call.out);
}

fn subscribe(call: &mut Call, names: Args, topic: Topic, command: &str) -> Result<()> {
    call.session.afford(names)?;
    for name in names {
        call.session.subscribe(call.node, topic, name);
        confirm(call, topic, command, Some(name));
    }
    Ok(())
}

fn unsubscribe(call: &mut Call, names: Args, topic: Topic, command: &str) -> Result<()> {
    let names: Vec<Box<[u8]>> = match names.is_empty() {
        true => call.session.interests.subscriptions[topic as usize].iter().cloned().collect(),
        false => names.map(Box::from).collect(),
    };
    for name in &names {
        call.session.unsubscribe(call.node, topic, name);
        // No message may follow the word that there will be no more.
        if call.session.nesting == Nesting::TopLevel {
            call.session.client.collect_mail(call.out);
        }
        confirm(call, topic, command, Some(name));
    }
    if names.is_empty() {
        confirm(call, topic, command, None);
    }
    Ok(())
}

fn publish(call: &mut Call, (channel, message): (&[u8], &[u8])) -> Result<()> {
    call.keys.announce(&[b"PUBLISH", channel, message]);
    if must_wait(call) {
        publish_at_end(call, channel, message);
        return Ok(());
    }
    let limit = Class::Subscriber.output_limit(&call.session.config).hard;
    let pubsub = &call.node.pubsub;
    let mut earlier = call.session.pending.publishing.take();
    earlier.take_if(|earlier| earlier.try_recv() != Err(TryRecvError::Empty));
    if earlier.is_none()
        && let Ok(matching) = pubsub.matching(channel, &mut Matcher::quick())
    {
        pubsub.publish(channel, &matching, message, limit).write(call.out);
        return Ok(());
    }
    let (node, client) = (call.node.clone(), call.session.client.clone());
    let (channel, message) = (channel.to_vec(), message.to_vec());
    let (done, publishing) = oneshot::channel();
    call.session.pending.publishing = Some(publishing);
    let delivery = call.node.runtime.spawn(async move {
        let _done = done;
        if let Some(earlier) = earlier {
            _ = earlier.await;
        }
        let matching = patiently(&client, |matcher| node.pubsub.matching(&channel, matcher));
        node.pubsub.publish(&channel, &matching.unwrap_or_default(), &message, limit)
    });
    Later(async { delivery.await.unwrap_or(0) }).write(call.out);
    Ok(())
}

/// A script may yet start over, and no message may pass the notices of earlier steps.
fn must_wait(call: &mut Call) -> bool {
    call.session.rehearsing().is_some() || call.keys.has_notices()
}

/// It counts those who listen now.
fn publish_at_end(call: &mut Call, channel: &[u8], message: &[u8]) {
    call.keys.publish_at_end(channel, message, false);
    let (pubsub, channel) = (call.node.pubsub.clone(), channel.to_vec());
    call.reply_matching(move |matcher, out| {
        let patterns = pubsub.matching(&channel, matcher)?;
        let by_pattern = patterns.iter().map(|pattern| pubsub.subscribers(Topic::Pattern, pattern));
        (pubsub.subscribers(Topic::Channel, &channel) + by_pattern.sum::<usize>()).write(out);
        Ok(())
    });
}

fn spublish(call: &mut Call, (channel, message): (&[u8], &[u8])) -> Result<usize> {
    call.keys.announce(&[b"SPUBLISH", channel, message]);
    if must_wait(call) {
        call.keys.publish_at_end(channel, message, true);
        return Ok(call.node.pubsub.subscribers(Topic::Shard, channel));
    }
    let limit = Class::Subscriber.output_limit(&call.session.config).hard;
    Ok(call.node.pubsub.publish_to_shard(channel, message, limit))
}

fn channels(call: &mut Call, mut args: Args, topic: Topic) -> Result<()> {
    let pattern = args.next().unwrap_or(b"*").to_vec();
    if !args.is_empty() {
        let name = call.command.name.trim_start_matches("pubsub|");
        return Err(CommandError::SubcommandSyntax(Echo::of(name.as_bytes()), "pubsub"));
    }
    let channels = call.node.pubsub.names(topic);
    call.reply_matching(move |matcher, out| {
        let names = channels.iter().map(|name| &name[..]);
        retain_matching(names, |name| matcher.matches_next(&pattern, name))?.write(out);
        Ok(())
    });
    Ok(())
}

fn numsub(call: &mut Call, channels: Args, topic: Topic) -> Result<()> {
    call.out.array(channels.len() * 2);
    for channel in channels {
        call.out.bulk(channel);
        call.node.pubsub.subscribers(topic, channel).write(call.out);
    }
    Ok(())
}

fn numpat(call: &mut Call, (): ()) -> Result<usize> {
    Ok(call.node.pubsub.count(Topic::Pattern))
}
