# An operator's policy that allows all that plugins.yml does. Remove `bash` to see a refusal.
plugins:
  sources: ["bundled:*", ./greet.wasm]
  max: {read: [data], memory: 64MiB, timeout: 1m}
  max_for:
    "bundled:interpreters": {exec: [bash]}
volume_policies:
- {src: "bundled:mount-guard", config: {deny: [/var/run/docker.sock]}}
docker: {images: [scratch], privileged: false, host_network: false}
