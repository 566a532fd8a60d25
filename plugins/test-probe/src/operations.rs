//! The operations that a test can ask the probe to perform, each by its name.

use std::hint::black_box;
use std::io::Write;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;
use std::{env, fs};

use serde_json::Value;
use wasip2::filesystem::preopens;
use wasip2::sockets::network::IpAddressFamily;
use wasip2::sockets::{tcp_create_socket, udp_create_socket};

use crate::playbook::plugin::{capture, host, process};
use crate::{Failure, failure};

/// Performs the named operation. `raw` is the JSON that the call was given. A returned text is the
/// call's result, which is passed on without validation.
pub fn perform(operation: &str, arguments: &Value, raw: &str) -> Result<Option<String>, Failure> {
    static CALLS: AtomicU32 = AtomicU32::new(0);
    let text = arguments["text"].as_str().unwrap_or_default();
    let size = arguments["size"].as_u64().and_then(|size| size.try_into().ok()).unwrap_or(0);
    match operation {
        "nothing" => {}
        "say" => println!("{text}"),
        "context" => println!("{raw}"),
        "config" => println!("{}", host::config()),
        "log" => host::log(host::Level::Warn, text),
        "yaml" => println!("{}", host::parse_yaml(text, arguments["as_text"] == true)?),
        "count" => println!("{}", CALLS.fetch_add(1, Ordering::Relaxed) + 1),
        "return" => return Ok(Some(text.repeat(size.max(1)))),
        "fail" => {
            return Err(Failure { message: text.into(), hint: Some("try the other way".into()) });
        }
        "panic" => panic!("{text}"),
        "exit" => std::process::exit(1),
        "read" => print!("{}", fs::read_to_string(text).map_err(failure)?),
        "write" => fs::write(text, "written\n").map_err(failure)?,
        "append" => {
            let mut file =
                fs::File::options().create(true).append(true).open(text).map_err(failure)?;
            file.write_all(b"appended\n").map_err(failure)?;
        }
        "size" => println!("{}", fs::metadata(text).map_err(failure)?.len()),
        "list" => println!("{}", fs::read_dir(text).map_err(failure)?.count()),
        "remove" => fs::remove_file(text).map_err(failure)?,
        "link" => {
            let (folder, _) = preopens::get_directories().remove(0);
            folder.symlink_at(text, "link").map_err(failure)?;
        }
        "env" => println!("{}", env::var(text).as_deref().unwrap_or("unset")),
        "exec" => exec(text, arguments)?,
        "capture" => show_captured(text, arguments)?,
        "shrug" => drop(exec(text, arguments)),
        "socket" => {
            let tcp = tcp_create_socket::create_tcp_socket(IpAddressFamily::Ipv4).err();
            let udp = udp_create_socket::create_udp_socket(IpAddressFamily::Ipv4).err();
            println!("{:?}", [tcp, udp].map(|error| error.map(|error| error.name())));
        }
        _ => misbehave(operation, size)?,
    }
    Ok(None)
}

fn command(program: &str, arguments: &Value) -> process::Command {
    process::Command {
        program: program.into(),
        args: serde_json::from_value(arguments["args"].clone()).unwrap_or_default(),
        env: serde_json::from_value(arguments["pairs"].clone()).unwrap_or_default(),
        stdin: arguments["stdin"].as_str().map(Into::into),
        input: b"input".into(),
    }
}

fn show_captured(program: &str, arguments: &Value) -> Result<(), Failure> {
    let captured = capture::run(&command(program, arguments))?;
    let stdout = String::from_utf8_lossy(&captured.stdout);
    println!("{} {stdout:?} {:?}", captured.exit_code, String::from_utf8_lossy(&captured.stderr));
    Ok(())
}

fn exec(program: &str, arguments: &Value) -> Result<(), Failure> {
    let outcome = process::run(&command(program, arguments))?;
    println!("{} {}", outcome.exit_code, String::from_utf8_lossy(&outcome.reply));
    Ok(())
}

/// Performs an operation that exceeds one of the sandbox's limits.
fn misbehave(operation: &str, size: usize) -> Result<(), Failure> {
    match operation {
        "hog" => drop(black_box(vec![1_u8; size << 20])),
        "spin" => {
            println!("spinning");
            loop {
                black_box(());
            }
        }
        "sleep" => std::thread::sleep(Duration::from_hours(1)),
        "handles" => loop {
            std::mem::forget(wasip2::http::types::Fields::new());
        },
        "random" => drop(wasip2::random::random::get_random_bytes(100 << 20)),
        "shout" => host::log(host::Level::Info, &"x".repeat(size << 20)),
        "flood" => {
            let line = "x".repeat(1 << 16);
            (0..size * 16).for_each(|_| println!("{line}"));
        }
        _ => return Err(failure(format!("no action {operation}"))),
    }
    Ok(())
}
