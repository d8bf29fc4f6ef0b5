//! Opening, checking and closing a connection.

use subtle::ConstantTimeEq;

use super::info::REDIS_VERSION;
use super::prelude::*;
use crate::command::handler::input::database;
use crate::command::handler::session::Replies;
use crate::resp::Protocol;
use crate::set::parse_int;

commands! {
    /// Answers PONG, or the message.
    "ping" "[message]", -1, FAST | SUBSCRIBED, None => direct!(ping);
    /// Answers the message.
    "echo" "message", 2,
        FAST | ANYTIME, None => direct!(|_: &mut Call, message| Result::<&[u8]>::Ok(message));
    /// Closes the connection after the replies.
    "quit" "", -1, FAST | ANYTIME | GUEST | IMMEDIATE | SUBSCRIBED, None => direct!(quit);
    /// Chooses the database for this connection.
    "select" "index", 2, FAST | ANYTIME, None => direct!(select);
    /// Gives the password.
    "auth" "[username] password", -2, FAST | ANYTIME | GUEST | SECRET, None => direct!(auth);
    /// Chooses the protocol version, and describes the server.
    "hello" "[protover [AUTH username password] [SETNAME clientname]]", -1,
        FAST | ANYTIME | GUEST | SECRET, None => direct!(hello);
    /// Makes the connection as it was when new.
    "reset" "", 1, FAST | ANYTIME | GUEST | IMMEDIATE | SUBSCRIBED, None => direct!(reset);
}

/// The only user there is.
pub(super) const USER: &[u8] = b"default";

fn ping(call: &mut Call, args: Args) -> Result<()> {
    match args.get(0) {
        _ if args.len() > 1 => return Err(CommandError::Arity("ping")),
        message if call.session.subscription_count() > 0 && !call.out.is_resp3() => {
            vec![&b"pong"[..], message.unwrap_or_default()].write(call.out);
        }
        Some(message) => call.out.bulk(message),
        None => call.out.status("PONG"),
    }
    Ok(())
}

fn quit(call: &mut Call, (): ()) -> Result<Done> {
    call.session.closing = true;
    Ok(Done)
}

fn select(call: &mut Call, index: &[u8]) -> Result<Done> {
    call.session.db = database(index, call.keys.databases())?;
    Ok(Done)
}

/// Takes a time that depends only on the length of the guess.
fn is_password(password: &[u8], guess: &[u8]) -> bool {
    let stretched: Vec<u8> = password.iter().copied().cycle().take(guess.len()).collect();
    (stretched.ct_eq(guess) & password.len().ct_eq(&guess.len())).into()
}

fn log_in(call: &mut Call, user: &[u8], guess: &[u8]) -> Result<Done> {
    let password = &call.session.config.requirepass;
    if user != USER || !(password.is_empty() || is_password(password, guess)) {
        return Err(CommandError::WrongPassword);
    }
    call.session.authenticated = true;
    Ok(Done)
}

fn auth(call: &mut Call, (first, second): (&[u8], Option<&[u8]>)) -> Result<Done> {
    match second {
        Some(password) => log_in(call, first, password),
        None if call.session.config.requirepass.is_empty() => Err(CommandError::NoPassword),
        None => log_in(call, USER, first),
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
    if !call.session.is_trusted() {
        return Err(CommandError::HelloNoAuth);
    }
    if let Some(name) = name {
        call.session.client.status.lock().name = name;
    }
    set_protocol(call, protocol);
    let role = if call.node.keyspace.follows_primary() { "replica" } else { "master" };
    let out = &mut *call.out;
    out.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|text| out.bulk(text));
    out.int(protocol as i64);
    out.bulk("id");
    call.session.client.id.write(out);
    ["mode", "standalone", "role", role, "modules"].iter().for_each(|text| out.bulk(text));
    out.array(0);
    Ok(())
}

fn reset(call: &mut Call, (): ()) -> Result<Status> {
    let session = &mut *call.session;
    session.release(call.node);
    session.client.collect_mail(call.out);
    (session.db, session.replies) = (0, Replies::On);
    session.authenticated = session.config.requirepass.is_empty();
    session.client.status.lock().name = Box::default();
    set_protocol(call, Protocol::Resp2);
    Ok(Status("RESET"))
}
