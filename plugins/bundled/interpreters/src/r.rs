//! Encodes the context as R source, since base R cannot parse JSON.

use std::fmt::Write;

use playbook_sdk::serde_json::value::RawValue;
use playbook_sdk::serde_json::{self};
use playbook_sdk::{Error, Result, Value};

/// A one-line loader for `boot/r.R`, which arrives on stdin because `Rscript -e` mangles a program
/// of several lines.
pub const BOOT: &str = "(function(lines)eval(parse(text=eval(parse(text=lines[1]))))(lines[-1]))\
                        (readLines(stdin<-file('stdin'),warn=FALSE,encoding='UTF-8'))";

/// Returns the first two lines of stdin: the boot program as a string, and the context as an
/// expression.
pub fn preamble(context: &RawValue) -> Result<String> {
    let mut code = String::new();
    write_string(include_str!("boot/r.R"), &mut code)?;
    code.push('\n');
    write_expression(&serde_json::from_str(context.get())?, &mut code)?;
    Ok(code + "\n")
}

fn write_expression(value: &Value, code: &mut String) -> Result<()> {
    match value {
        Value::Null => code.push_str("NULL"),
        Value::Bool(flag) => code.push_str(if *flag { "TRUE" } else { "FALSE" }),
        // R's smallest integer stands for NA.
        Value::Number(number) => match number.as_i64() {
            Some(whole) if whole.unsigned_abs() < 1 << 31 => write!(code, "{whole}L")?,
            _ => write!(code, "{number}")?,
        },
        Value::String(text) => write_string(text, code)?,
        Value::Array(items) => {
            let kinds = [Value::is_boolean, Value::is_number, Value::is_string];
            let is_vector = !items.is_empty() && kinds.iter().any(|is| items.iter().all(is));
            write_call(if is_vector { "c" } else { "list" }, items, code, write_expression)?;
        }
        Value::Object(entries) => {
            code.push_str("structure(");
            write_call("list", entries.values(), code, write_expression)?;
            code.push_str(",names=as.character(");
            write_call("c", entries.keys(), code, |key, code| write_string(key, code))?;
            code.push_str("))");
        }
    }
    Ok(())
}

fn write_call<T>(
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

/// Writes `text` as a string literal in pure ASCII, so that R reads it the same under any locale.
fn write_string(text: &str, code: &mut String) -> Result<()> {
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
