//! `CONFIG`: reading and changing the settings of a running server.

use std::collections::BTreeMap;

use super::prelude::*;
use crate::command::handler::matching::retain_matching;
use crate::config::{self, Change, SETTINGS, Setting};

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

fn get(call: &mut Call, patterns: Args) -> Result<()> {
    let patterns: Vec<_> = patterns.map(<[u8]>::to_ascii_lowercase).collect();
    let config = call.node.settings.get();
    call.reply_matching(move |matcher, out| {
        let mut found = BTreeMap::new();
        for pattern in &patterns {
            let names = SETTINGS.iter().flat_map(|it| it.names().map(move |name| (name, it)));
            found.extend(retain_matching(names, |(name, _)| {
                matcher.matches(pattern, name.as_bytes())
            })?);
        }
        out.map(found.len());
        for (name, setting) in found {
            out.bulk(name);
            out.bulk((setting.get)(&config));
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
    while let (Some(name), Some(value)) = (args.next(), args.next()) {
        let setting = Setting::find(name).ok_or(CommandError::UnknownSetting(Echo::of(name)))?;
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
    call.node.settings.update(|config| {
        changes.iter().try_for_each(|&(setting, name, value)| {
            (setting.set)(config, value).map_err(|why| failed(name, &why.to_string()))
        })
    })?;
    call.node.apply_settings();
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
