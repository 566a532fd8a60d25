//! The `export!` macro, which implements the contract's interfaces with a plugin's plain functions.

/// Makes the crate a plugin. The first argument is the description, as the JSON that the contract's
/// `info.describe` returns. Any of the following keys may come after it, in this order:
///
/// | Key | Takes |
/// |---|---|
/// | `config` | The type of the plugin's `config`, which derives `JsonSchema`. |
/// | `actions` | A list of `fn(C) -> Result<R>`. Each is called by its name. |
/// | `transformer` | `fn(C) -> Result<Changes>` |
/// | `volume_policy` | `fn(&Step, &[Mount]) -> Result<Vec<Verdict>>` |
/// | `runner` | `fn(&Source, function: &str, C) -> Result<R>` |
/// | `importer` | `fn(path: &str, text: &str, &Options) -> Result<Imported>` |
/// | `admission` | `fn(&Task) -> Result<Decision>`, with the types of [`admission`](crate::admission) |
/// | `observer` | A type that implements [`Observer`](crate::observer::Observer). |
/// | `secret_source` | `fn(T) -> Result<String>`, where `T` is deserialized from the secret's `ref`. |
/// | `sampler` | A type that implements [`Sampler`](crate::sampler::Sampler). |
/// | `launcher` | A type that implements [`Launcher`](crate::launcher::Launcher) |
///
/// `C` is deserialized from the step's context, and `R` is serialized as the step's result.
///
/// ```
/// use playbook_sdk::{Changes, Map, Mount, Result, Step, Verdict};
///
/// fn forget_debug(_context: Map) -> Result<Changes> {
///     Ok(Changes { remove: vec!["debug".into()], ..Changes::default() })
/// }
///
/// fn never_write(_step: &Step, mounts: &[Mount]) -> Result<Vec<Verdict>> {
///     Ok(mounts.iter().map(|_| Verdict::ReadOnly).collect())
/// }
///
/// playbook_sdk::export!(
///     r#"{"name": "strict", "version": "1.0.0"}"#,
///     transformer: forget_debug,
///     volume_policy: never_write,
/// );
/// # assert_eq!(forget_debug(Map::new()).unwrap().remove, ["debug"]);
/// ```
///
/// # Schemas
///
/// An action whose `C` derives `JsonSchema` declares its keys, and `config` does the same for the
/// plugin's `config`. playbook then checks the keys before the first step, and passes no others.
/// The comments of fields become the help that `playbook plugin inspect` prints. A schema does not
/// know a `#[serde(alias)]`. To get the whole context too, add a `#[serde(flatten)]` field of type
/// `Map`.
///
/// ```
/// use playbook_sdk::schemars::{self, JsonSchema};
/// use playbook_sdk::{Result, host};
///
/// #[derive(serde::Deserialize, JsonSchema)]
/// struct Config {
///     /// The word before the name.
///     greeting: Option<String>,
/// }
///
/// #[derive(serde::Deserialize, JsonSchema)]
/// struct Hello {
///     /// The person to greet.
///     who: String,
/// }
///
/// fn hello(Hello { who }: Hello) -> Result<String> {
///     let Config { greeting } = host::config()?;
///     Ok(format!("{}, {who}!", greeting.as_deref().unwrap_or("Hello")))
/// }
///
/// playbook_sdk::export!(r#"{"name": "greet", "version": "1.0.0"}"#, config: Config, actions: [hello]);
/// # assert_eq!(hello(Hello { who: "Ada".into() }), Ok("Hello, Ada!".into()));
/// ```
#[macro_export]
macro_rules! export {
    (
        $description:expr
        $(, config: $config:ty)?
        $(, actions: [$($action:ident),+ $(,)?])?
        $(, transformer: $transformer:path)?
        $(, volume_policy: $policy:path)?
        $(, runner: $runner:path)?
        $(, importer: $importer:path)?
        $(, observer: $observer:path)?
        $(, secret_source: $secret_source:path)?
        $(, admission: $admission:path)?
        $(, sampler: $sampler:path)?
        $(, launcher: $launcher:path)?
        $(,)?
    ) => {
        const _: () = {
            use $crate::bindings as __bindings;
            use $crate::glue as __glue;

            struct __Plugin;

            impl __bindings::base::exports::playbook::plugin::info::Guest for __Plugin {
                fn describe() -> String {
                    #[allow(unused_imports)]
                    use $crate::schema::Undeclared as _;
                    __glue::describe(
                        $description,
                        &[$($crate::schema::of::<$config>())?],
                        &[$($((
                            stringify!($action).trim_start_matches("r#"),
                            $crate::schema::context_of($action).schema(),
                        )),+)?],
                    )
                }
            }
            $crate::__export!(base, export_info);

            $(
                impl __bindings::action::exports::playbook::plugin::action::Guest for __Plugin {
                    fn run(name: String, context: String) -> __glue::Answer<String> {
                        match name.as_str() {
                            $(own if own == stringify!($action).trim_start_matches("r#") => __glue::action($action, &context),)+
                            _ => __glue::no_action(&name),
                        }
                    }
                }
                $crate::__export!(action, export_action);
            )?
            $(
                use __bindings::context_transformer::exports::playbook::plugin::context_transformer;
                impl context_transformer::Guest for __Plugin {
                    fn transform(context: String) -> __glue::Answer<context_transformer::Changes> {
                        __glue::transform($transformer, &context)
                    }
                }
                $crate::__export!(context_transformer, export_transformer);
            )?
            $(
                use __bindings::volume_policy::exports::playbook::plugin::volume_policy;
                impl volume_policy::Guest for __Plugin {
                    fn review(
                        step: String,
                        mounts: Vec<$crate::Mount>,
                    ) -> __glue::Answer<Vec<$crate::Verdict>> {
                        __glue::review($policy, &step, &mounts)
                    }
                }
                $crate::__export!(volume_policy, export_volume_policy);
            )?
            $(
                use __bindings::language_runner::exports::playbook::plugin::language_runner;
                impl language_runner::Guest for __Plugin {
                    fn run(
                        source: $crate::Source,
                        function: String,
                        context: String,
                    ) -> __glue::Answer<String> {
                        __glue::run($runner, &source, &function, &context)
                    }
                }
                $crate::__export!(language_runner, export_runner);
            )?
            $(
                impl __bindings::importer::exports::playbook::plugin::importer::Guest for __Plugin {
                    fn convert(
                        path: String,
                        text: String,
                        options: String,
                    ) -> __glue::Answer<String> {
                        __glue::convert($importer, &path, &text, &options)
                    }
                }
                $crate::__export!(importer, export_importer);
            )?
            $($crate::__export_observer!(__Plugin, $observer);)?
            $($crate::__export_secret_source!(__Plugin, $secret_source);)?
            $($crate::__export_admission!(__Plugin, $admission);)?
            $($crate::__export_sampler!(__Plugin, $sampler);)?
            $($crate::__export_launcher!(__Plugin, $launcher);)?
        };
    };
}

/// Exports an interface when building for WebAssembly. A native linker cannot export the contract's
/// names, and unit tests do not need them.
#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    ($module:ident, $export:ident) => {
        #[cfg(target_family = "wasm")]
        $crate::bindings::$module::$export!(__Plugin with_types_in $crate::bindings::$module);
        #[cfg(not(target_family = "wasm"))]
        const _: __Plugin = __Plugin;
    };
}
