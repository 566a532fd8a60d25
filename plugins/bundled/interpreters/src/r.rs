//! The context as R source. Base R reads no JSON.

use std::fmt::Write;

use playbook_sdk::serde_json::value::RawValue;
use playbook_sdk::serde_json::{self};
use playbook_sdk::{Error, Result, Value};

/// `Rscript -e` mangles a program of several lines, so the real one comes on stdin.
pub const BOOT: &str = "(function(lines)eval(parse(text=eval(parse(text=lines[1]))))(lines[-1]))\
                        (readLines(stdin<-file('stdin'),warn=FALSE,encoding='UTF-8'))";

/// Two lines: the boot program as a string, and the context as an expression.
pub fn preamble(context: &RawValue) -> Result<String> {
    let mut code = String::new();
    string(include_str!("boot/r.R"), &mut code)?;
    code.push('\n');
    expression(&serde_json::from_str(context.get())?, &mut code)?;
    Ok(code + "\n")
}

fn expression(value: &Value, code: &mut String) -> Result<()> {
    match value {
        Value::Null => code.push_str("NULL"),
        Value::Bool(flag) => code.push_str(if *flag { "TRUE" } else { "FALSE" }),
        // R's smallest integer stands for NA.
        Value::Number(number) => match number.as_i64() {
            Some(whole) if whole.unsigned_abs() < 1 << 31 => write!(code, "{whole}L")?,
            _ => write!(code, "{number}")?,
        },
        Value::String(text) => string(text, code)?,
        Value::Array(items) => {
            let kinds = [Value::is_boolean, Value::is_number, Value::is_string];
            let is_vector = !items.is_empty() && kinds.iter().any(|is| items.iter().all(is));
            call(if is_vector { "c" } else { "list" }, items, code, expression)?;
        }
        Value::Object(entries) => {
            code.push_str("structure(");
            call("list", entries.values(), code, expression)?;
            code.push_str(",names=as.character(");
            call("c", entries.keys(), code, |key, code| string(key, code))?;
            code.push_str("))");
        }
    }
    Ok(())
}

fn call<T>(
    function: &str,
    arguments: impl IntoIterator<Item = T>,
    code: &mut String,
    write: impl Fn(T, &mut String) -> Result<()>,
) -> Result<()> {
    write!(code, "{function}(")?;
    for (index, argument) in arguments.into_iter().enumerate() {
        if index > 0 {
            code.push(',');
        }
        write(argument, code)?;
    }
    code.push(')');
    Ok(())
}

/// In ASCII alone, so that it reads the same under any locale.
fn string(text: &str, code: &mut String) -> Result<()> {
    if text.contains('\0') {
        return Err(Error::new("R cannot hold a text with a NUL, and the context has one"));
    }
    // R limits the length of a literal that has `\u` escapes, and not that of one with bytes.
    code.push_str(if text.is_ascii() { "(\"" } else { "`Encoding<-`(\"" });
    for byte in text.bytes() {
        match byte {
            b' '..=b'~' if !b"\"\\".contains(&byte) => code.push(byte.into()),
            _ => write!(code, "\\x{byte:02x}")?,
        }
    }
    code.push_str(if text.is_ascii() { "\")" } else { "\",\"UTF-8\")" });
    Ok(())
}
