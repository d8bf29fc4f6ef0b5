//! Turns a row's syntax into the argument tree of `COMMAND DOCS`, which `redis-cli` shows as hints.

use crate::resp::Writer;

const KEYS: &[&str] = &["key", "key1", "key2", "newkey", "source", "destination"];
const INTEGERS: &str = "client-id count cursor db decrement increment index index1 index2 limit \
    milliseconds numkeys nummembers numreplicas offset port protover seconds timeout ttl";

#[derive(Default)]
pub struct Argument {
    name: String,
    kind: &'static str,
    token: Option<&'static str>,
    optional: bool,
    multiple: bool,
    children: Vec<Argument>,
}

/// The arguments of a command, in order.
pub fn parse(mut syntax: &'static str) -> Vec<Argument> {
    sequence(&mut syntax)
}

fn eat(rest: &mut &'static str, symbol: &str) -> bool {
    rest.trim_start().strip_prefix(symbol).map(|after| *rest = after).is_some()
}

fn sequence(rest: &mut &'static str) -> Vec<Argument> {
    let mut arguments: Vec<Argument> = Vec::new();
    while let Some(mut argument) = item(rest) {
        // A keyword introduces the value that follows it.
        let is_value =
            argument.token.is_none() && argument.children.is_empty() && !argument.optional;
        if let Some(keyword) =
            arguments.pop_if(|it| is_value && it.kind == "pure-token" && !it.optional)
        {
            argument.token = keyword.token;
        }
        arguments.push(argument);
    }
    arguments
}

fn item(rest: &mut &'static str) -> Option<Argument> {
    let optional = eat(rest, "[");
    let mut argument = if optional || eat(rest, "(") {
        let mut choices = vec![group("block", sequence(rest))];
        while eat(rest, "|") {
            choices.push(group("block", sequence(rest)));
        }
        eat(rest, if optional { "]" } else { ")" });
        Argument { optional, ..group("oneof", choices) }
    } else {
        let text = rest.trim_start();
        let word;
        (word, *rest) = text.split_at(text.find([' ', '|', ']', ')', '.']).unwrap_or(text.len()));
        let is_keyword = word.chars().next()?.is_ascii_uppercase();
        let kind = match word {
            _ if is_keyword => "pure-token",
            _ if KEYS.contains(&word) => "key",
            _ if INTEGERS.split(' ').any(|name| name == word) => "integer",
            _ if word.starts_with("unix-time") => "unix-time",
            "pattern" => "pattern",
            _ => "string",
        };
        let token = is_keyword.then_some(word);
        Argument { name: word.to_lowercase(), kind, token, ..Argument::default() }
    };
    argument.multiple |= eat(rest, "...");
    Some(argument)
}

fn group(kind: &'static str, mut children: Vec<Argument>) -> Argument {
    if children.len() == 1 {
        return children.remove(0);
    }
    let name = children.iter().map(|child| &*child.name).collect::<Vec<_>>().join("_");
    Argument { name, kind, children, ..Argument::default() }
}

/// `key_specs` is how many the command has; each key belongs to the next, or else to the last.
pub fn write(arguments: &[Argument], key_specs: usize, out: &mut Writer) {
    write_list(arguments, key_specs, &mut 0, out);
}

fn write_list(arguments: &[Argument], key_specs: usize, keys_seen: &mut usize, out: &mut Writer) {
    out.array(arguments.len());
    for argument in arguments {
        let flags = [("optional", argument.optional), ("multiple", argument.multiple)];
        let flags: Vec<_> = flags.iter().filter(|flag| flag.1).collect();
        let (is_key, is_group) = (argument.kind == "key", !argument.children.is_empty());
        let extras = [is_key, argument.token.is_some(), !flags.is_empty()];
        out.map(3 + extras.into_iter().filter(|&present| present).count());
        ["name", &argument.name, "type", argument.kind].iter().for_each(|text| out.bulk(text));
        if !is_group {
            ["display_text", &argument.name].iter().for_each(|text| out.bulk(text));
        }
        if is_key {
            out.bulk("key_spec_index");
            out.int((*keys_seen).min(key_specs.saturating_sub(1)) as i64);
            *keys_seen += 1;
        }
        if let Some(token) = argument.token {
            ["token", token].iter().for_each(|text| out.bulk(text));
        }
        if !flags.is_empty() {
            out.bulk("flags");
            out.set(flags.len());
            flags.iter().for_each(|flag| out.status(flag.0));
        }
        if is_group {
            out.bulk("arguments");
            write_list(&argument.children, key_specs, keys_seen, out);
        }
    }
}
