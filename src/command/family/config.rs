//! `CONFIG`: reading and changing the settings of a running server.

use std::collections::BTreeMap;

use super::prelude::*;
use crate::cluster;
use crate::command::call::matching::retain_matching;
use crate::config::{self, Change, Config, SETTINGS, Setting, Verdict};

commands! {
    /// Reads and changes settings.
    "config" "", -2, FAMILY, None => direct!(help, "config");
    /// Gives the settings whose names match a pattern.
    "config|get" "pattern...", -3, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(get);
    /// Changes settings: all of them, or none.
    "config|set" "(setting value)...",
        -4, ADMIN | ANYTIME | SECRET | NO_SCRIPT, None => direct!(set);
    /// Zeroes the statistics of INFO.
    "config|resetstat" "", 2, ADMIN | ANYTIME | NO_SCRIPT, Census => direct!(resetstat);
    /// Writes the settings in force to the configuration file.
    "config|rewrite" "", 2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(rewrite);
    /// Lists the subcommands.
    "config|help" "", 2, ANYTIME, None => direct!(help, "config");
}

/// Any name that starts with `cluster-` is one, so their number needs a bound.
const MAX_IGNORED: usize = 1024;

/// Redis can move its listeners. Here these may only be set to what they are.
const LISTENING: &[&str] = &["bind", "port", "tls-port"];

fn all_values(config: &Config) -> BTreeMap<String, Vec<u8>> {
    let defaults = config::foreign_defaults().map(|(name, value)| (name.into(), value.into()));
    let mut values: BTreeMap<String, Vec<u8>> = defaults.collect();
    values.extend(config.origin.ignored.clone());
    for setting in SETTINGS {
        values.extend(setting.names().map(|name| (name.into(), (setting.get)(config))));
    }
    values
}

fn is_in_force(setting: &Setting, value: &[u8], config: &Config) -> bool {
    let mut changed = config.clone();
    (setting.set)(&mut changed, value).is_ok() && (setting.get)(&changed) == (setting.get)(config)
}

fn get(call: &mut Call, patterns: Args) -> Result<()> {
    let patterns: Vec<_> = patterns.map(<[u8]>::to_ascii_lowercase).collect();
    let values = all_values(&call.node.settings.get());
    call.reply_matching(move |matcher, out| {
        let mut found = BTreeMap::new();
        for pattern in &patterns {
            let is_match = |(name, _): &(&String, _)| matcher.matches(pattern, name.as_bytes());
            found.extend(retain_matching(&values, is_match)?);
        }
        out.map(found.len());
        for (name, value) in found {
            out.bulk(name);
            out.bulk(value);
        }
        Ok(())
    });
    Ok(())
}

fn set(call: &mut Call, mut args: Args) -> Result<impl Reply + use<>> {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    let failed = |name: &[u8], why: &str| CommandError::Setting(Echo::of(name), why.into());
    let mut changes: Vec<(&Setting, &[u8], &[u8])> = Vec::new();
    let mut ignored = Vec::new();
    while let (Some(name), Some(value)) = (args.next(), args.next()) {
        let Some(setting) = Setting::find(name) else {
            let lower = String::from_utf8_lossy(name).to_ascii_lowercase();
            match config::judge(&lower, value)
                .ok_or(CommandError::UnknownSetting(Echo::of(name)))?
            {
                Verdict::Refuse(why) => return Err(failed(name, why)),
                Verdict::Ignore => ignored.push((lower, value.to_vec())),
            }
            continue;
        };
        if LISTENING.contains(&setting.name) && is_in_force(setting, value, &call.session.config) {
            continue;
        }
        match setting.change {
            Change::Fixed => return Err(failed(name, "can't set immutable config")),
            Change::Protected => return Err(failed(name, "can't set protected config")),
            Change::Live if changes.iter().any(|change| change.0.name == setting.name) => {
                return Err(failed(name, "duplicate parameter"));
            }
            Change::Live => changes.push((setting, name, value)),
        }
    }
    let switches_log = changes.iter().any(|it| it.0.name == "appendonly");
    if switches_log && call.node.persistence.is_loading() {
        return Err(CommandError::Loading);
    }
    let before = call.node.settings.get();
    call.node.settings.update(|config| {
        let in_force = config.clone();
        for &(setting, name, value) in &changes {
            (setting.set)(config, value).map_err(|why| failed(name, &why.to_string()))?;
        }
        if let Some((_, name, _)) = changes.iter().find(|it| it.0.name.starts_with("cluster-")) {
            cluster::check_settings(config, Some(&in_force)).map_err(|why| failed(name, &why))?;
        }
        config.origin.ignored.extend(ignored.iter().cloned());
        if config.origin.ignored.len() > MAX_IGNORED {
            return Err(failed(b"", "too many directives that have no effect"));
        }
        if let Some((_, name, _)) = changes.iter().find(|it| it.0.name == "maxclients") {
            let room = crate::file_limit::make_room(config.maxclients);
            if room < config.maxclients {
                let why =
                    "The operating system is not able to handle the specified number of clients";
                return Err(failed(name, &format!("{why}, try with {room}")));
            }
        }
        // Last, since it cannot be taken back. It reads the files again, changed or not.
        match changes.iter().find(|it| it.0.name.starts_with("tls-")) {
            Some((_, name, _)) => {
                call.node.tls.renew(config).map_err(|why| failed(name, &why.to_string()))
            }
            None => Ok(()),
        }
    })?;
    ignored.iter().for_each(|(name, _)| {
        tracing::info!("CONFIG SET {} has no effect here", name.escape_debug())
    });
    call.node.apply_settings();
    call.node.apply_map(&before);
    if let Some((.., password)) = changes.iter().find(|it| it.0.name == "requirepass") {
        call.node.acl.require_password(password);
        call.node.apply_users(&call.session.client);
    }
    let node = call.node.clone();
    let switch = move || {
        node.persistence.follow_settings().map_err(|error| {
            node.settings.change(|config| config.appendonly = false);
            failed(b"appendonly", &error.to_string())
        })
    };
    let switching = switches_log.then(|| call.node.runtime.spawn_blocking(switch));
    Ok(call.later(async {
        match switching {
            Some(switching) => switching.await.unwrap_or(Ok(())).map(|()| Done),
            None => Ok(Done),
        }
    }))
}

fn resetstat(call: &mut Call, (): ()) -> Result<Done> {
    call.keys.reset_counters();
    call.node.stats.reset();
    if let Some(rehearsal) = call.session.rehearsing() {
        rehearsal.forget_counts();
    }
    // A rehearsed transaction's errors so far are still to be counted.
    call.session.when_final(call.node, 0, |node| node.stats.errors.lock().clear());
    call.node.scripts.reset_evictions();
    call.node.keyspace.workers.reset_freed();
    call.node.acl.log.reset_denials();
    call.node.clients.traffic.reset();
    let syncs = &call.node.replication.syncs;
    for count in [&syncs.full, &syncs.resumed, &syncs.not_resumed] {
        count.store(0, std::sync::atomic::Ordering::Relaxed);
    }
    Ok(Done)
}

fn rewrite(call: &mut Call, (): ()) -> Result<impl Reply + use<>> {
    let path = call.session.config.origin.file.clone().ok_or(CommandError::NoConfigFile)?;
    let node = call.node.clone();
    let write = move || {
        let _alone = node.settings.rewriting();
        let config = node.settings.get();
        let written = config::rewrite(&path, &config, &node.acl.config_lines(&config));
        written.map(|()| Done).map_err(CommandError::Rewrite)
    };
    Ok(call.later(async { tokio::task::block_in_place(write) }))
}
