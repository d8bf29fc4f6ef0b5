//! `COMMAND`: the command table, as clients see it.

use super::prelude::*;
use super::syntax;
use crate::command::call::matching::retain_matching;
use crate::command::table::{Catalog, Command, KeyPositions, flags};
use crate::resp::Writer;

commands! {
    /// Describes every command.
    "command" "", -1, FAMILY | ANYTIME, None in ["connection"] => direct!(info);
    /// Counts the commands.
    "command|count" "", 2, ANYTIME, None in ["connection"] =>
        direct!(|call: &mut Call, ()| Result::Ok(top_level(call).count()));
    /// Lists the names of commands.
    "command|list" "[FILTERBY (MODULE module-name|ACLCAT category|PATTERN pattern)]", -2,
        ANYTIME, None in ["connection"] => direct!(list);
    /// Gives the arity, flags and key positions of commands.
    "command|info" "[command-name...]", -2, ANYTIME, None in ["connection"] => direct!(info);
    /// Gives the summary and arguments of commands.
    "command|docs" "[command-name...]", -2, ANYTIME, None in ["connection"] => direct!(docs);
    /// Picks out the keys of a request.
    "command|getkeys" "command [arg...]",
        -3, ANYTIME, None in ["connection"] => direct!(getkeys, false);
    /// Picks out the keys of a request, with what it does to each.
    "command|getkeysandflags" "command [arg...]",
        -3, ANYTIME, None in ["connection"] => direct!(getkeys, true);
    /// Lists the subcommands.
    "command|help" "", 2, ANYTIME, None in ["connection"] => direct!(help, "command");
}

/// Names that one request may ask about. Each answer is a hundred times its question's size.
const MAX_NAMES: usize = 10_000;

/// Those that `rename-command` has left in sight.
fn listed(call: &Call) -> impl Iterator<Item = &'static Command> {
    let is_hidden = |command: &Command| {
        call.node.acl.renames.hides(command.name.split('|').next().unwrap_or_default())
    };
    call.catalog.all().iter().filter(move |command| !is_hidden(command))
}

fn top_level(call: &Call) -> impl Iterator<Item = &'static Command> {
    listed(call).filter(|command| command.words == 1)
}

fn flag_names(command: &Command) -> Vec<&'static str> {
    let names = [
        (flags::WRITE, "write"),
        (flags::READ, "readonly"),
        (flags::DENY_OOM, "denyoom"),
        (flags::ADMIN, "admin"),
        (flags::PUBSUB, "pubsub"),
        (flags::NO_SCRIPT, "noscript"),
        (flags::LOADING, "loading"),
        (flags::STALE, "stale"),
        (flags::FAST, "fast"),
        (flags::NO_AUTH, "no_auth"),
        (flags::SCRIPT, "no_mandatory_keys"),
        (flags::NO_MULTI, "no_multi"),
        (flags::WHILE_BUSY, "allow_busy"),
    ];
    let movable = key_specs(command).iter().any(|spec| matches!(spec, KeySpec::Counted(..)));
    let names_more = matches!(command.name, "migrate" | "sort" | "sort_ro");
    let movable = (movable || names_more).then_some("movablekeys");
    names.iter().filter(|it| command.flags.has(it.0)).map(|it| it.1).chain(movable).collect()
}

/// Keys from argument `.0` on, counted without the command's name.
#[derive(Clone, Copy)]
enum KeySpec {
    One(i64),
    Two(i64),
    /// To the end, in steps of `.1`.
    Rest(i64, i64),
    /// A number, and that many in steps of `.1`.
    Counted(i64, i64),
}

fn key_specs(command: &Command) -> &'static [KeySpec] {
    match command.keys {
        // Cluster clients route it by its tag.
        _ if command.flags.has(flags::WRAPS) => &[KeySpec::One(0)],
        _ if command.flags.has(flags::SHARDED) && command.flags.has(flags::CHANNEL) => {
            &[KeySpec::One(0)]
        }
        _ if command.flags.has(flags::SHARDED) => &[KeySpec::Rest(0, 1)],
        KeyPositions::CountedPairs => &[KeySpec::Counted(0, 2)],
        KeyPositions::Migrated => &[KeySpec::One(2)],
        KeyPositions::Scripted => &[KeySpec::Counted(1, 1)],
        KeyPositions::None => &[],
        KeyPositions::First | KeyPositions::Move | KeyPositions::Sorted => &[KeySpec::One(0)],
        KeyPositions::FirstTwo if command.uses.is_empty() => &[KeySpec::Two(0)],
        KeyPositions::FirstTwo | KeyPositions::Copy => &[KeySpec::One(0), KeySpec::One(1)],
        KeyPositions::All => &[KeySpec::Rest(0, 1)],
        KeyPositions::Pairs => &[KeySpec::Rest(0, 2)],
        KeyPositions::Counted => &[KeySpec::Counted(0, 1)],
        KeyPositions::Store => &[KeySpec::One(0), KeySpec::Rest(1, 1)],
        KeyPositions::OperatorStore => &[KeySpec::One(1), KeySpec::Rest(2, 1)],
        KeyPositions::CountedStore => &[KeySpec::One(0), KeySpec::Counted(1, 1)],
    }
}

fn write_statuses(names: &[&str], out: &mut Writer) {
    out.set(names.len());
    names.iter().for_each(|name| out.status(name));
}

fn write_search(name: &str, kind: &str, fields: &[(&str, i64)], out: &mut Writer) {
    out.bulk(name);
    out.map(2);
    ["type", kind, "spec"].iter().for_each(|text| out.bulk(text));
    out.map(fields.len());
    for &(field, value) in fields {
        out.bulk(field);
        out.int(value);
    }
}

fn write_key_spec(command: &Command, index: usize, spec: KeySpec, out: &mut Writer) {
    let key_use = command.key_use(index);
    let mut names = key_use.flags(Args::default()).to_vec();
    names.extend(matches!(key_use, Varies(_)).then_some("variable_flags"));
    out.map(3);
    out.bulk("flags");
    write_statuses(
        if command.flags.has(flags::SHARDED | flags::WRAPS) { &["not_key"] } else { &names },
        out,
    );
    let range = |last, step| ("range", [("lastkey", last), ("keystep", step), ("limit", 0)]);
    let (start, (kind, fields)) = match spec {
        KeySpec::One(start) => (start, range(0, 1)),
        KeySpec::Two(start) => (start, range(1, 1)),
        KeySpec::Rest(start, step) => (start, range(-1, step)),
        KeySpec::Counted(start, step) => {
            (start, ("keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", step)]))
        }
    };
    write_search("begin_search", "index", &[("index", command.words as i64 + start)], out);
    write_search("find_keys", kind, &fields, out);
}

fn write_info(catalog: &Catalog, command: &Command, out: &mut Writer) {
    let (specs, first) = (key_specs(command), command.words as i64);
    let positions = specs.iter().fold([0; 3], |so_far, spec| match *spec {
        KeySpec::Two(at) => [first + at, first + at + 1, 1],
        KeySpec::One(at) if so_far[0] == 0 => [first + at, first + at, 1],
        KeySpec::One(at) => [first, first + at, 1],
        KeySpec::Rest(_, step) => [first.max(so_far[0]), -1, step],
        KeySpec::Counted(..) => so_far,
    });
    out.array(10);
    out.bulk(command.name);
    out.int(command.arity as i64);
    write_statuses(&flag_names(command), out);
    positions.into_iter().for_each(|number| out.int(number));
    let categories = command.categories();
    out.set(categories.len());
    categories.iter().for_each(|name| out.status(&format!("@{name}")));
    write_statuses(&[], out);
    // Not sets: some clients cannot hash the maps inside them.
    out.array(specs.len());
    specs.iter().enumerate().for_each(|(index, &spec)| write_key_spec(command, index, spec, out));
    out.array(catalog.subcommands(command).count());
    catalog.subcommands(command).for_each(|(_, subcommand)| write_info(catalog, subcommand, out));
}

fn asked(call: &Call, names: Args) -> Result<Vec<Option<&'static Command>>> {
    let named = |name: &[u8]| listed(call).find(|it| name.eq_ignore_ascii_case(it.name.as_bytes()));
    match names.len() {
        0 => Ok(top_level(call).map(Some).collect()),
        1..=MAX_NAMES => Ok(names.map(named).collect()),
        _ => Err(CommandError::Arity("command")),
    }
}

fn info(call: &mut Call, names: Args) -> Result<()> {
    let commands = asked(call, names)?;
    call.out.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(call.catalog, command, call.out),
            None => call.out.null(),
        }
    }
    Ok(())
}

fn write_docs(catalog: &Catalog, commands: &[&Command], out: &mut Writer) {
    out.map(commands.len());
    for command in commands {
        let arguments = syntax::parse(command.syntax);
        let subcommands: Vec<_> = catalog.subcommands(command).map(|(_, it)| it).collect();
        out.bulk(command.name);
        out.map(3 + usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty()));
        let fields = ["summary", command.summary, "since", "0.1.0", "group", command.group];
        fields.iter().for_each(|text| out.bulk(text));
        if !arguments.is_empty() {
            out.bulk("arguments");
            syntax::write(&arguments, key_specs(command).len(), out);
        }
        if !subcommands.is_empty() {
            out.bulk("subcommands");
            write_docs(catalog, &subcommands, out);
        }
    }
}

fn docs(call: &mut Call, names: Args) -> Result<()> {
    write_docs(
        call.catalog,
        &asked(call, names)?.into_iter().flatten().collect::<Vec<_>>(),
        call.out,
    );
    Ok(())
}

fn list(call: &mut Call, mut input: Input) -> Result<()> {
    let mut pattern = None;
    let mut commands: Vec<_> = listed(call).collect();
    if input.keyword("filterby") {
        let (kind, value): (&[u8], &[u8]) = input.take()?;
        let value = value.to_ascii_lowercase();
        match &kind.to_ascii_lowercase()[..] {
            b"module" => commands.clear(),
            b"pattern" => pattern = Some(value),
            b"aclcat" => {
                commands.retain(|it| it.categories().iter().any(|name| name.as_bytes() == value));
            }
            _ => return Err(CommandError::Syntax),
        }
    }
    input.finish()?;
    let pattern = pattern.unwrap_or_else(|| b"*".into());
    call.reply_matching(move |matcher, out| {
        let names = commands.iter().map(|command| command.name);
        retain_matching(names, |name| matcher.matches(&pattern, name.as_bytes()))?.write(out);
        Ok(())
    });
    Ok(())
}

fn getkeys(call: &mut Call, mut request: Args, has_flags: bool) -> Result<()> {
    if request.len() > 2 && request.keyword("via") {
        request = request.from(1);
    }
    let command = call.catalog.resolve(request).map_err(|_| CommandError::GetKeysCommand)?;
    if key_specs(command).is_empty() || command.flags.has(flags::SHARDED) {
        return Err(CommandError::GetKeysNone);
    }
    if !command.accepts(request.len()) {
        return Err(CommandError::GetKeysArity);
    }
    let keys = command.flagged_keys(request.from(command.words));
    if keys.len() < key_specs(command).len() && !command.flags.has(flags::SCRIPT) {
        return Err(CommandError::GetKeysArguments);
    }
    call.out.array(keys.len());
    for (key, flags) in keys {
        if has_flags {
            call.out.array(2);
        }
        call.out.bulk(key);
        if has_flags {
            write_statuses(flags, call.out);
        }
    }
    Ok(())
}
