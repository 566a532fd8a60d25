# Uses three kinds of plugin: actions, context transformers, and the language runner for Bash.
#
#   playbook plugins.yml
#   playbook plugins.yml --policy policy.yml
plugins:
  greet: ./greet.wasm
  dotenv:
    src: bundled:dotenv
    config: {file: data/settings.env}
    allow: {read: [data]}
  require:
    src: bundled:require
    config:
      keys:
        who: string
        times: {type: integer, range: [1, 5], default: 2}
  checksum:
    src: bundled:checksum
    allow: {read: [data]}

transform: [dotenv, require]
whitelist: [cheer.sh]

steps:
- name: An action, with `who` from the .env file
  action: greet.hello
- name: A Bash function, with `times` filled in
  action: cheer
- name: An action that may read one folder
  action: checksum.verify
  path: data/settings.env
  sha256: ede949a3354e5d2fc30b3457837d2b4a31d4bd360199828a6b77026aa0fe4378
