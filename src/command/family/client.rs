//! `CLIENT`: naming, listing and closing connections.

use std::sync::Arc;

use super::prelude::*;
use crate::clients::{Class, Client};
use crate::command::call::input;
use crate::command::session::Replies;
use crate::keyspace::Paused;
use crate::set::parse_int;

commands! {
    /// Names, lists and closes connections.
    "client" "", -2, FAMILY, None => direct!(help, "client");
    /// Gives this connection's number.
    "client|id" "", 2, ANYTIME | NO_SCRIPT, None =>
        direct!(|call: &mut Call, ()| Result::Ok(call.session.client.id));
    /// Names this connection.
    "client|setname" "connection-name", 3, ANYTIME | NO_SCRIPT, None => direct!(setname);
    /// Gives this connection's name.
    "client|getname" "", 2, ANYTIME | NO_SCRIPT, None => direct!(getname);
    /// Records which library this connection uses.
    "client|setinfo" "(LIB-NAME libname|LIB-VER libver)",
        4, ANYTIME | NO_SCRIPT, None => direct!(setinfo);
    /// Describes this connection.
    "client|info" "", 2, ANYTIME | NO_SCRIPT, None => direct!(info);
    /// Describes connections, one on each line.
    "client|list" "[TYPE type|ID client-id...]",
        -2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(list);
    /// Closes the connections that pass every filter, and counts them.
    "client|kill" "(address|ID client-id|TYPE type|USER username|ADDR address|LADDR address|SKIPME yes-or-no|MAXAGE seconds)...",
        -3, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(kill);
    /// Holds back all commands, or only writes, for so many milliseconds.
    "client|pause" "timeout [WRITE|ALL]", -3, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(pause);
    /// Ends a pause of writes early.
    "client|unpause" "", 2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(unpause);
    /// Turns this connection's replies on or off, or drops the next one.
    "client|reply" "(ON|OFF|SKIP)",
        3, BINDS | ANYTIME | NO_MULTI | NO_SCRIPT, None => direct!(reply);
    /// Keeps a full server from closing this connection for the replies that it has not read.
    "client|no-evict" "(ON|OFF)", 3, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(no_evict);
    /// Keeps this connection's commands, but for TOUCH, from counting as uses of keys.
    "client|no-touch" "(ON|OFF)", 3, ANYTIME | NO_SCRIPT, None => direct!(no_touch);
    /// Lists the subcommands.
    "client|help" "", 2, ANYTIME, None => direct!(help, "client");
}

fn setname(call: &mut Call, name: &[u8]) -> Result<Done> {
    call.session.client.status.lock().name = label(name, "Client names")?;
    Ok(Done)
}

fn getname(call: &mut Call, (): ()) -> Result<Option<String>> {
    Ok(Some(call.session.client.status.lock().name.to_string()).filter(|name| !name.is_empty()))
}

fn setinfo(call: &mut Call, (attribute, value): (&[u8], &[u8])) -> Result<Done> {
    let mut status = call.session.client.status.lock();
    match &attribute.to_ascii_lowercase()[..] {
        b"lib-name" => status.library = label(value, "lib-name")?,
        b"lib-ver" => status.library_version = label(value, "lib-ver")?,
        _ => return Err(CommandError::UnrecognizedOption(Echo::of(attribute))),
    }
    Ok(Done)
}

fn info(call: &mut Call, (): ()) -> Result<Verbatim> {
    call.session.publish(call.out.protocol, 0);
    let mut line = String::new();
    call.session.client.describe(&mut line);
    Ok(Verbatim(line))
}

fn retain_type(clients: &mut Vec<Arc<Client>>, name: &[u8]) -> Result<()> {
    let classes: &[Class] = match &name.to_ascii_lowercase()[..] {
        b"normal" => &[Class::Normal, Class::Monitor],
        b"pubsub" => &[Class::Subscriber],
        b"replica" | b"slave" => &[Class::Replica],
        b"master" | b"primary" => &[Class::Primary],
        _ => return Err(CommandError::ClientType(Echo::of(name))),
    };
    clients.retain(|client| classes.contains(&client.status.lock().class));
    Ok(())
}

fn list(call: &mut Call, mut input: Input) -> Result<Verbatim> {
    call.session.publish(call.out.protocol, 0);
    let mut clients = call.node.clients.list();
    if input.args.len() == 2
        && let Some(name) = input.option("type")
    {
        retain_type(&mut clients, name)?;
    } else if input.args.len() > 1 && input.keyword("id") {
        let ids = input.args.map(|id| parse_int(id).ok_or(CommandError::ClientId));
        let ids = ids.collect::<Result<std::collections::HashSet<_>>>()?;
        clients.retain(|client| ids.contains(&(client.id as i64)));
    } else {
        input.finish()?;
    }
    let mut lines = String::new();
    clients.iter().for_each(|client| client.describe(&mut lines));
    Ok(Verbatim(lines))
}

fn kill(call: &mut Call, mut input: Input) -> Result<()> {
    call.session.publish(call.out.protocol, 0);
    let (mut clients, own_id) = (call.node.clients.list(), call.session.client.id);
    let only_address = input.args.len() == 1;
    let mut spares_self = !only_address;
    while !input.is_empty() {
        if let Some(address) = if only_address { input.args.next() } else { input.option("addr") } {
            clients.retain(|client| client.peer.address.as_bytes() == address);
        } else if let Some(address) = input.option("laddr") {
            clients.retain(|client| client.peer.local_address.as_bytes() == address);
        } else if let Some(id) = input.option("id") {
            let id = at_least(1, id).ok_or(CommandError::ClientIdRange)?;
            clients.retain(|client| client.id == id as u64);
        } else if let Some(name) = input.option("type") {
            retain_type(&mut clients, name)?;
        } else if let Some(age) = input.option("maxage") {
            let age = parse_int(age).ok_or(CommandError::MaxAge)?;
            if age <= 0 {
                return Err(CommandError::MaxAgeRange);
            }
            clients.retain(|client| client.connected.elapsed().as_secs() as i64 >= age);
        } else if let Some(user) = input.option("user") {
            call.node.acl.find(user).ok_or(CommandError::NoSuchUser(Echo::of(user)))?;
            clients.retain(|client| *client.status.lock().user == *user);
        } else {
            spares_self = match input.option("skipme").map(<[u8]>::to_ascii_lowercase).as_deref() {
                Some(b"yes") => true,
                Some(b"no") => false,
                _ => return Err(CommandError::Syntax),
            };
        }
    }
    clients.retain(|client| client.id != own_id || !spares_self);
    for client in &clients {
        if client.id == own_id { call.session.state = State::Closing } else { client.kill() }
    }
    match clients.len() {
        0 if only_address => return Err(CommandError::NoSuchClient),
        _ if only_address => Done.write(call.out),
        count => count.write(call.out),
    }
    Ok(())
}

fn pause(call: &mut Call, (timeout, mode): (&[u8], Args)) -> Result<impl Reply + use<>> {
    let what = match mode.get(0).map(<[u8]>::to_ascii_lowercase).as_deref() {
        _ if mode.len() > 1 => {
            return Err(CommandError::SubcommandSyntax(Echo::of(b"PAUSE"), "client"));
        }
        None | Some(b"all") => Paused::Everything,
        Some(b"write") => Paused::Writes,
        Some(_) => return Err(CommandError::PauseMode),
    };
    let keyspace = call.node.keyspace.clone();
    keyspace.pause.begin(what, input::timeout(timeout, call.keys.now())?);
    // Once it is answered the data stands still, so writes that are under way end first.
    Ok(Later(async move {
        keyspace.quiesce().await;
        Done
    }))
}

fn unpause(call: &mut Call, (): ()) -> Result<Done> {
    call.node.keyspace.pause.lift();
    Ok(Done)
}

fn reply(call: &mut Call, mode: &[u8]) -> Result<Done> {
    call.session.modes.replies = match &mode.to_ascii_lowercase()[..] {
        b"on" => Replies::On,
        b"skip" if call.session.modes.replies != Replies::Off => Replies::SkipNext,
        b"skip" | b"off" => Replies::Off,
        _ => return Err(CommandError::Syntax),
    };
    Ok(Done)
}

fn no_evict(call: &mut Call, state: &[u8]) -> Result<Done> {
    call.session.modes.is_kept = input::switch(state)?;
    Ok(Done)
}

fn no_touch(call: &mut Call, state: &[u8]) -> Result<Done> {
    call.session.modes.leaves_no_trace = input::switch(state)?;
    call.keys.caller = call.session.caller();
    Ok(Done)
}
