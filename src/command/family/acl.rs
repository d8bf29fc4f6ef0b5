//! `ACL`: users and their rights.

use std::path::PathBuf;

use super::prelude::*;
use crate::acl::{DEFAULT_USER, Reason, Selector, Vocabulary};
use crate::config::replace_file;
use crate::resp::Writer;

commands! {
    /// Manages users and their rights.
    "acl" "", -2, FAMILY, None => direct!(help, "acl");
    /// Creates a user, or changes one: by all of the rules, or by none.
    "acl|setuser" "username [rule...]",
        -3, ADMIN | ANYTIME | NO_SCRIPT | SECRET, None => direct!(setuser);
    /// Describes a user.
    "acl|getuser" "username", 3, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(getuser);
    /// Deletes users, closes their connections, and counts those that existed.
    "acl|deluser" "username...", -3, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(deluser);
    /// Lists the names of the users.
    "acl|users" "", 2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(users);
    /// Lists the users as the lines of an ACL file.
    "acl|list" "", 2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(list);
    /// Names this connection's user.
    "acl|whoami" "", 2, ANYTIME | NO_SCRIPT, None =>
        direct!(|call: &mut Call, ()| Result::Ok(call.session.login.user.name.clone()));
    /// Lists the categories, or the commands of one.
    "acl|cat" "[category]", -2, ANYTIME | NO_SCRIPT, None => direct!(cat);
    /// Tells whether a user may run a command, and runs nothing.
    "acl|dryrun" "username command [arg...]",
        -4, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(dryrun);
    /// Lists the latest denials, ten or so many, or forgets them.
    "acl|log" "[count|RESET]", -2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(log);
    /// Makes a random password of 256 bits, or so many.
    "acl|genpass" "[bits]", -2, ANYTIME | NO_SCRIPT, None => direct!(genpass);
    /// Replaces the users by those of the aclfile, unless it has a mistake.
    "acl|load" "", 2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(load);
    /// Writes the users to the aclfile.
    "acl|save" "", 2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(save);
    /// Lists the subcommands.
    "acl|help" "", 2, ANYTIME, None => direct!(help, "acl");
}

/// The only argument, if there is one.
fn optional<'a>(args: Args<'a>, subcommand: &str) -> Result<Option<&'a [u8]>> {
    match args.len() {
        0 | 1 => Ok(args.get(0)),
        _ => Err(CommandError::SubcommandSyntax(Echo::of(subcommand.as_bytes()), "acl")),
    }
}

fn apply(call: &mut Call) {
    call.node.apply_users(&call.session.client);
    if call.node.acl.find(&call.session.login.user.name).is_none() {
        call.session.state = State::Closing;
    }
}

fn setuser(call: &mut Call, (name, rules): (&[u8], Args)) -> Result<Done> {
    call.node.acl.change(name, rules, &call.session.config)?;
    apply(call);
    Ok(Done)
}

fn write_selector(selector: &Selector, out: &mut Writer) {
    out.bulk("commands");
    out.bulk(selector.describe_commands());
    out.bulk("keys");
    out.bulk(selector.describe_keys());
    out.bulk("channels");
    out.bulk(selector.describe_channels());
}

fn getuser(call: &mut Call, name: &[u8]) -> Result<()> {
    let out = &mut *call.out;
    let Some(user) = call.node.acl.find(name) else {
        out.null();
        return Ok(());
    };
    out.map(6);
    out.bulk("flags");
    out.set(user.flags().len());
    user.flags().iter().for_each(|flag| out.bulk(flag));
    out.bulk("passwords");
    user.passwords.clone().write(out);
    write_selector(&user.root, out);
    out.bulk("selectors");
    out.array(user.selectors.len());
    for selector in &user.selectors {
        out.map(3);
        write_selector(selector, out);
    }
    Ok(())
}

fn deluser(call: &mut Call, names: Args) -> Result<usize> {
    if names.clone().any(|name| name == DEFAULT_USER) {
        return Err(CommandError::DefaultUser);
    }
    let count = names.filter(|name| call.node.acl.remove(name)).count();
    apply(call);
    Ok(count)
}

fn users(call: &mut Call, (): ()) -> Result<Vec<Box<[u8]>>> {
    Ok(call.node.acl.list().iter().map(|user| user.name.clone()).collect())
}

fn list(call: &mut Call, (): ()) -> Result<Vec<Box<[u8]>>> {
    Ok(call.node.acl.list().iter().map(|user| user.describe().into()).collect())
}

fn cat(call: &mut Call, args: Args) -> Result<Vec<&'static str>> {
    let Some(name) = optional(args, "CAT")? else { return Ok(Vocabulary::CATEGORIES.into()) };
    let vocabulary = &call.node.acl.vocabulary;
    let commands = vocabulary.in_category(&String::from_utf8_lossy(name).to_ascii_lowercase());
    let commands = commands.ok_or(CommandError::UnknownCategory(Echo::of(name)))?;
    Ok(commands.into_iter().map(|index| vocabulary.0[index].name).collect())
}

fn dryrun(call: &mut Call, (name, request): (&[u8], Args)) -> Result<()> {
    let user = call.node.acl.find(name).ok_or(CommandError::NotFound("User", Echo::of(name)))?;
    let unknown =
        |_| CommandError::NotFound("Command", Echo::of(request.get(0).unwrap_or_default()));
    let command = call.catalog.resolve(request).map_err(unknown)?;
    if !command.accepts(request.len()) {
        return Err(CommandError::Arity(command.name));
    }
    let demand = command.demand(request.from(command.words));
    let Err(denial) = user.check(&demand) else {
        Done.write(call.out);
        return Ok(());
    };
    let (reason, object) = command.denied(&demand, denial);
    let (verb, noun) = match reason {
        Reason::Key => ("access", "key"),
        Reason::Channel => ("access", "channel"),
        _ => ("run", "command"),
    };
    let middle = format!(" has no permissions to {verb} the '");
    call.out.bulk([b"User ", name, middle.as_bytes(), object, b"' ", noun.as_bytes()].concat());
    Ok(())
}

fn log(call: &mut Call, args: Args) -> Result<()> {
    let log = &call.node.acl.log;
    let count = match optional(args, "LOG")? {
        Some(word) if word.eq_ignore_ascii_case(b"reset") => {
            log.clear();
            Done.write(call.out);
            return Ok(());
        }
        Some(count) => integer(count)?.max(0) as usize,
        None => 10,
    };
    log.write_newest(count, call.keys.now(), call.out);
    Ok(())
}

fn genpass(_: &mut Call, args: Args) -> Result<String> {
    let bits = optional(args, "GENPASS")?.map_or(Ok(256), integer)?;
    if !(1..=4096).contains(&bits) {
        return Err(CommandError::PasswordBits);
    }
    Ok((0..(bits + 3) / 4)
        .filter_map(|_| char::from_digit(rand::random_range(0..16), 16))
        .collect())
}

fn file(call: &Call) -> Result<PathBuf> {
    call.session.config.resolve(&call.session.config.aclfile).ok_or(CommandError::NoAclFile)
}

fn load(call: &mut Call, (): ()) -> Result<Done> {
    file(call)?;
    let loaded = tokio::task::block_in_place(|| call.node.acl.load(&call.session.config));
    loaded.map_err(|error| CommandError::AclLoad(Echo::whole(error.to_string().as_bytes())))?;
    apply(call);
    Ok(Done)
}

fn save(call: &mut Call, (): ()) -> Result<impl Reply + use<>> {
    let (path, node) = (file(call)?, call.node.clone());
    let write = move || {
        let _alone = node.settings.rewriting();
        let lines = node.acl.list().iter().map(|user| user.describe()).collect();
        replace_file(&path, lines).map(|()| Done).map_err(CommandError::AclSave)
    };
    Ok(call.later(async { tokio::task::block_in_place(write) }))
}
