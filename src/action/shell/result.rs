//! What a step wrote to `$PLAYBOOK_OUTPUT`: one JSON value, or `key=value` lines.

use std::io;

use indexmap::IndexMap;
use playbook_wire::{Returned, Value};

use crate::action::memory_file::MemoryFile;
use crate::context::json;

pub const MAX_BYTES: u64 = 64 << 20;

pub fn read(output: &mut MemoryFile) -> io::Result<Returned> {
    let parsed = match output.read(MAX_BYTES)?.map(String::from_utf8) {
        Some(Ok(text)) => parse(&text),
        Some(Err(_)) => Err("is not UTF-8".into()),
        None => Err(format!("is larger than {} MiB", MAX_BYTES >> 20)),
    };
    Ok(parsed
        .map_or_else(|why| Returned::NotData(format!("$PLAYBOOK_OUTPUT {why}")), Returned::Data))
}

fn parse(text: &str) -> Result<Value, String> {
    let not_json = match json::parse(text) {
        _ if text.trim().is_empty() => return Ok(Value::Null),
        Ok(value) => return Ok(value),
        Err(why) => why,
    };
    let pairs: Option<IndexMap<_, _>> = (text.lines())
        .filter(|line| !line.trim().is_empty())
        .map(|line| {
            line.split_once('=')
                .filter(|(key, _)| !key.is_empty() && !key.contains(['{', '[', '"']))
        })
        .collect();
    let pairs =
        pairs.ok_or_else(|| format!("is neither `key=value` lines nor JSON ({not_json})"))?;
    let entries =
        pairs.into_iter().map(|(key, value)| (Value::Text(key.into()), Value::Text(value.into())));
    Ok(Value::Map(entries.collect()))
}
