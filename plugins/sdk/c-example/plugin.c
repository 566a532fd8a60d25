// A plugin that uses the contract alone: no SDK, no generated bindings and no libc. Its action
// `of` returns a fingerprint of the step's context. The component model's canonical ABI says how
// each type of `plugin.wit` is laid out.

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define EXPORT(name) __attribute__((export_name(name)))
#define IMPORT(interface, name) __attribute__((import_module(interface), import_name(name)))
#define TEXT(literal) ((struct string){literal, sizeof(literal) - 1})

struct string {
    const char *bytes;
    size_t length;
};

// `result<json, failure>`
struct answer {
    bool is_failure;
    union {
        struct string json;
        struct {
            struct string message;
            bool has_hint;
            struct string hint;
        } failure;
    };
};

enum level { DEBUG, INFO, WARN, ERROR };

// A string parameter is passed as its address and its length.
IMPORT("playbook:plugin/host@1.1.0", "log")
void host_log(enum level level, const char *message, size_t length);

// playbook asks for memory here, to pass the arguments. Each call has an instance of its own, so
// nothing needs to be freed.
EXPORT("cabi_realloc")
void *allocate(void *old, size_t old_size, size_t alignment, size_t size) {
    const size_t page = 65536;
    size_t first_page = __builtin_wasm_memory_grow(0, size / page + 1);
    if (first_page == SIZE_MAX || old_size > 0) __builtin_trap();
    return (void *)(first_page * page);
}

// A function whose result is more than one number returns the result's address.
EXPORT("playbook:plugin/info@1.1.0#describe")
const struct string *describe(void) {
    static struct string description;
    description = TEXT("{\"name\": \"fingerprint\", \"version\": \"1.0.0\", \"actions\": [\"of\"]}");
    return &description;
}

EXPORT("playbook:plugin/action@1.1.0#run")
const struct answer *run(const char *name, size_t name_length, const char *context, size_t length) {
    static struct answer answer;
    if (length > 1 << 20) {
        answer.is_failure = true;
        answer.failure.message = TEXT("the context is longer than 1 MiB");
        return &answer;
    }
    struct string message = TEXT("Hashing the context");
    host_log(INFO, message.bytes, message.length);

    // This hash is FNV-1a.
    uint32_t hash = 2166136261u;
    for (size_t at = 0; at < length; at++) hash = (hash ^ (uint8_t)context[at]) * 16777619u;

    static char json[] = "\"00000000\"";
    for (int digit = 8; digit > 0; digit--, hash >>= 4) json[digit] = "0123456789abcdef"[hash & 15];
    answer.json = TEXT(json);
    return &answer;
}
