//! The contract as Rust types. No plugin has this world: each export is bound on its own.

wasmtime::component::bindgen!({
    path: "../../wit",
    inline: "
        package playbook:embedding;

        world everything {
            include playbook:plugin/base@1.1.0;
            export playbook:plugin/action@1.1.0;
            export playbook:plugin/context-transformer@1.1.0;
            export playbook:plugin/volume-policy@1.1.0;
            export playbook:plugin/language-runner@1.1.0;
            export playbook:plugin/importer@1.1.0;
            export playbook:plugin/observer@1.1.0;
            export playbook:plugin/secret-source@1.1.0;
            export playbook:plugin/admission@1.1.0;
            export playbook:plugin/sampler@1.1.0;
            export playbook:plugin/launcher@1.1.0;
        }
    ",
    world: "playbook:embedding/everything",
    imports: { default: async },
    exports: { default: async },
});
