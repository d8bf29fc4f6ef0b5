//! Opening, checking and closing a connection.

use super::prelude::*;
use crate::acl::{Context, DEFAULT_USER, Incident, Reason};
use crate::command::call::input::database;
use crate::resp::Protocol;
use crate::script::REDIS_VERSION;
use crate::set::parse_int;

commands! {
    /// Answers PONG, or the message.
    "ping" "[message]", -1, FAST | SUBSCRIBED | REPEATABLE | CHECKS_DISK, None => direct!(ping);
    /// Answers the message.
    "echo" "message", 2, FAST | ANYTIME | REPEATABLE, None =>
        direct!(|_: &mut Call, message| Result::<&[u8]>::Ok(message));
    /// Closes the connection after the replies.
    "quit" "",
        -1, BINDS | FAST | ANYTIME | NO_AUTH | IMMEDIATE | SUBSCRIBED | NO_SCRIPT | WHILE_BUSY, None =>
        direct!(quit);
    /// Chooses the database for this connection.
    "select" "index", 2, BINDS | FAST | ANYTIME | REPEATABLE, None => direct!(select);
    /// Gives the password.
    "auth" "[username] password",
        -2, BINDS | FAST | ANYTIME | NO_AUTH | SECRET | NO_SCRIPT | WHILE_BUSY, None => direct!(auth);
    /// Chooses the protocol version, and describes the server.
    "hello" "[protover [AUTH username password] [SETNAME clientname]]", -1,
        BINDS | FAST | ANYTIME | NO_AUTH | SECRET | NO_SCRIPT | WHILE_BUSY, None => direct!(hello);
    /// Makes the connection as it was when new.
    "reset" "",
        1, BINDS | FAST | ANYTIME | NO_AUTH | IMMEDIATE | SUBSCRIBED | NO_SCRIPT | WHILE_BUSY, None =>
        direct!(reset);
}

fn ping(call: &mut Call, args: Args) -> Result<()> {
    match args.get(0) {
        _ if args.len() > 1 => return Err(CommandError::Arity("ping")),
        message if call.session.interests.subscription_count() > 0 && !call.out.is_resp3() => {
            vec![&b"pong"[..], message.unwrap_or_default()].write(call.out);
        }
        Some(message) => call.out.bulk(message),
        None => call.out.status("PONG"),
    }
    Ok(())
}

fn quit(call: &mut Call, (): ()) -> Result<Done> {
    call.session.state = State::Closing;
    Ok(Done)
}

fn select(call: &mut Call, index: &[u8]) -> Result<Done> {
    call.session.db = database(index, call.keys.databases())?;
    Ok(Done)
}

fn log_in(call: &mut Call, name: &[u8], password: &[u8]) -> Result<Done> {
    let Some(user) = call.node.acl.find(name).filter(|user| user.accepts(password)) else {
        let context = if call.session.nesting != Nesting::TopLevel {
            Context::Transaction
        } else {
            Context::TopLevel
        };
        let command = call.command.name.to_uppercase();
        call.session
            .log_denial(call.node, Incident::new(Reason::Auth, context, command.as_bytes(), name));
        return Err(CommandError::WrongPassword);
    };
    call.session.become_user(user);
    call.session.login.is_authenticated = true;
    Ok(Done)
}

fn auth(call: &mut Call, (first, second): (&[u8], Option<&[u8]>)) -> Result<Done> {
    match second {
        Some(password) => log_in(call, first, password),
        None if call.node.acl.default_user().needs_no_password() => Err(CommandError::NoPassword),
        None => log_in(call, DEFAULT_USER, first),
    }
}

fn set_protocol(call: &mut Call, protocol: Protocol) {
    call.out.protocol = protocol;
    call.session.client.set_protocol(protocol);
}

fn hello(call: &mut Call, mut input: Input) -> Result<()> {
    let protocol = match input.args.next().map(parse_int) {
        None => call.out.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(CommandError::NoProtocol),
        Some(None) => return Err(CommandError::ProtocolVersion),
    };
    let (mut credentials, mut name) = (None, None);
    while let Some(option) = input.args.get(0) {
        if input.args.len() > 2 && input.keyword("auth") {
            credentials = Some(input.take()?);
        } else {
            let value =
                input.option("setname").ok_or(CommandError::HelloOption(Echo::of(option)))?;
            name = Some(label(value, "Client names")?);
        }
    }
    if let Some((user, password)) = credentials {
        log_in(call, user, password)?;
    }
    if !call.session.login.is_trusted() {
        return Err(CommandError::HelloNoAuth);
    }
    if let Some(name) = name {
        call.session.client.status.lock().name = name;
    }
    set_protocol(call, protocol);
    let role = if call.node.keyspace.follows_primary() { "replica" } else { "master" };
    let mode = if call.session.config.is_cluster() { "cluster" } else { "standalone" };
    let zone = &call.session.config.availability_zone;
    let out = &mut *call.out;
    out.map(7 + usize::from(!zone.is_empty()));
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|text| out.bulk(text));
    out.int(protocol as i64);
    out.bulk("id");
    call.session.client.id.write(out);
    ["mode", mode, "role", role, "modules"].iter().for_each(|text| out.bulk(text));
    out.array(0);
    if !zone.is_empty() {
        out.bulk("availability_zone");
        out.bulk(zone);
    }
    Ok(())
}

fn reset(call: &mut Call, (): ()) -> Result<Status> {
    let session = &mut *call.session;
    session.release(call.node);
    session.client.collect_mail(call.out);
    session.db = 0;
    session.become_user(call.node.acl.default_user());
    session.login.is_authenticated = session.login.user.is_open();
    session.modes = Default::default();
    session.client.status.lock().name = Box::default();
    set_protocol(call, Protocol::Resp2);
    Ok(Status("RESET"))
}
