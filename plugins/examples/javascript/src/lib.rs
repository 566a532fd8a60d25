//! A language runner that calls a JavaScript function inside the sandbox, with an embedded engine.

mod rejections;

use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use boa_engine::builtins::promise::PromiseState;
use boa_engine::object::builtins::JsPromise;
use boa_engine::{
    Context, JsArgs, JsError, JsResult, JsString, JsValue, Module, NativeFunction, Script,
};
use playbook_sdk::serde_json::value::RawValue;
use playbook_sdk::{Error, Result, Source, results};

use crate::rejections::Rejections;

playbook_sdk::export!(include_str!("../plugin.json"), runner: run);

/// The limit on nested calls. Deeper calls would overflow the sandbox's own stack.
const MAX_RECURSION: usize = 2000;

#[allow(clippy::boxed_local)]
fn run(source: &Source, function: &str, context: Box<RawValue>) -> Result<Box<RawValue>> {
    if !function.chars().all(|c| c.is_alphanumeric() || "_$".contains(c)) {
        return Err(Error::new(format!(
            "`{function}` cannot be the name of a JavaScript function"
        )));
    }
    results::require_exact_floats(&context, "JavaScript")?;
    let rejections = Rc::new(Rejections::default());
    let engine = Context::builder().host_hooks(Rc::clone(&rejections)).build();
    let mut engine = engine.map_err(|error| Error::new(error.to_string()))?;
    engine.runtime_limits_mut().set_recursion_limit(MAX_RECURSION);
    match call(source, function, context.get(), &mut engine)
        .and_then(|json| rejections.check().map(|()| json))
    {
        Ok(json) => Ok(RawValue::from_string(json)?),
        Err(error) => Err(Error::new(describe(&error))),
    }
}

/// Calls `function` with the JSON `context`, and returns its result as JSON.
fn call(source: &Source, function: &str, context: &str, engine: &mut Context) -> JsResult<String> {
    let natives = [NativeFunction::from_fn_ptr(write), NativeFunction::from_fn_ptr(sleep)];
    let natives = natives.map(|native| native.to_js_function(engine.realm()).into());
    let prelude = engine.eval(boa_engine::Source::from_bytes(include_str!("prelude.js")))?;
    let to_json = engine.eval(boa_engine::Source::from_bytes(include_str!("to-json.js")))?;
    let call = invoke(&prelude, &[&natives[..], &[to_json]].concat(), engine)?;

    let action = load(source, function, engine)?;
    let promise = invoke(&call, &[action, JsString::from(context).into()], engine)?;
    let promise = JsPromise::from_object(promise.to_object(engine)?)?;
    let json = settle(&promise, engine)?.to_string(engine)?.to_std_string_lossy();
    // As under Node.js, the step lasts until its timers have run.
    while next_timer(engine)? {
        engine.run_jobs()?;
    }
    Ok(json)
}

/// Runs the file, as a script or else as a module, and returns the function.
fn load(source: &Source, function: &str, engine: &mut Context) -> JsResult<JsValue> {
    let path = Path::new(&source.path);
    let found =
        format!("typeof {function} === 'function' ? {function} : module.exports.{function}");
    let script = format!("{}\n;({found})", source.text);
    if let Ok(script) =
        Script::parse(boa_engine::Source::from_bytes(&script).with_path(path), None, engine)
    {
        return script.evaluate(engine);
    }
    let module = format!("{}\n;export const __playbook = {found};", source.text);
    let module =
        Module::parse(boa_engine::Source::from_bytes(&module).with_path(path), None, engine)?;
    settle(&module.load_link_evaluate(engine), engine)?;
    module.get_value(JsString::from("__playbook"), engine)
}

fn invoke(function: &JsValue, arguments: &[JsValue], engine: &mut Context) -> JsResult<JsValue> {
    let callable = function.as_callable().ok_or_else(|| js_error("it is not a function"))?;
    callable.call(&JsValue::undefined(), arguments, engine)
}

/// Runs jobs and timers until `promise` has an outcome.
fn settle(promise: &JsPromise, engine: &mut Context) -> JsResult<JsValue> {
    loop {
        engine.run_jobs()?;
        match promise.state() {
            PromiseState::Fulfilled(value) => return Ok(value),
            PromiseState::Rejected(reason) => return Err(JsError::from_opaque(reason)),
            PromiseState::Pending => {}
        }
        if !next_timer(engine)? {
            return Err(js_error("it waits for a promise that nothing can settle"));
        }
    }
}

/// Waits for the next timer and runs it. Returns false if no timer is left.
fn next_timer(engine: &mut Context) -> JsResult<bool> {
    let function = engine.global_object().get(JsString::from("__nextTimer"), engine)?;
    Ok(invoke(&function, &[], engine)?.to_boolean())
}

fn js_error(message: &'static str) -> JsError {
    boa_engine::JsNativeError::error().with_message(message).into()
}

/// Formats the error without the stack frames of the plugin's own scripts.
fn describe(error: &JsError) -> String {
    let text = error.to_string();
    let is_ours = |line: &&str| line.starts_with("    at ") && !line.contains('/');
    text.lines().filter(|line| !is_ours(line)).collect::<Vec<_>>().join("\n")
}

/// Implements `write(toStderr, text)` for `prelude.js`.
fn write(_: &JsValue, arguments: &[JsValue], engine: &mut Context) -> JsResult<JsValue> {
    let text = arguments.get_or_undefined(1).to_string(engine)?.to_std_string_lossy();
    if arguments.get_or_undefined(0).to_boolean() {
        eprintln!("{text}");
    } else {
        println!("{text}");
    }
    Ok(JsValue::undefined())
}

/// Implements `sleep(milliseconds)` for `prelude.js`.
fn sleep(_: &JsValue, arguments: &[JsValue], engine: &mut Context) -> JsResult<JsValue> {
    let seconds = arguments.get_or_undefined(0).to_number(engine)? / 1000.0;
    std::thread::sleep(Duration::try_from_secs_f64(seconds).unwrap_or_default());
    Ok(JsValue::undefined())
}
