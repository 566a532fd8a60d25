//! The Rust bindings of the WIT contract. Each interface has a world of its own, so that a plugin
//! exports only the interfaces that it implements.

pub mod base {
    wit_bindgen::generate!({
        path: "wit",
        world: "base",
        additional_derives: [PartialEq],
        pub_export_macro: true,
        export_macro_name: "export_info",
    });
}

macro_rules! interface {
    ($module:ident, $export:tt, $wit:tt) => {
        pub mod $module {
            wit_bindgen::generate!({
                path: "wit",
                inline: $wit,
                with: { "playbook:plugin/types@1.1.0": crate::bindings::base::playbook::plugin::types },
                generate_all,
                additional_derives: [PartialEq],
                pub_export_macro: true,
                export_macro_name: $export,
            });
        }
    };
}

interface!(
    action,
    "export_action",
    "package sdk:action; world action { export playbook:plugin/action@1.1.0; }"
);
interface!(
    context_transformer,
    "export_transformer",
    "package sdk:transformer; world transformer { export playbook:plugin/context-transformer@1.1.0; }"
);
interface!(
    volume_policy,
    "export_volume_policy",
    "package sdk:policy; world policy { export playbook:plugin/volume-policy@1.1.0; }"
);
interface!(
    language_runner,
    "export_runner",
    "package sdk:runner; world runner { export playbook:plugin/language-runner@1.1.0; }"
);
interface!(
    importer,
    "export_importer",
    "package sdk:importer; world importer { export playbook:plugin/importer@1.1.0; }"
);
interface!(
    observer,
    "export_observer",
    "package sdk:observer; world observer { export playbook:plugin/observer@1.1.0; }"
);
interface!(
    secret_source,
    "export_secret_source",
    "package sdk:secret-source; world secret-source { export playbook:plugin/secret-source@1.1.0; }"
);
interface!(
    admission,
    "export_admission",
    "package sdk:admission; world admission { export playbook:plugin/admission@1.1.0; }"
);
interface!(
    sampler,
    "export_sampler",
    "package sdk:sampler; world sampler { export playbook:plugin/sampler@1.1.0; }"
);
interface!(
    launcher,
    "export_launcher",
    "package sdk:launcher; world launcher { export playbook:plugin/launcher@1.1.0; }"
);
