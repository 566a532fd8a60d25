# A Habitus build file with an artifact and a secret. Both builds start from the image `busybox`.
#
#   HABITUS_LICENCE=anything playbook build.yml -- --secrets
#   docker run --rm example/stamped
build:
  version: 2016-03-14
  steps:
    builder:
      name: example/stamper
      dockerfile: Dockerfile.builder
      args:
        OWNER: _env(USER)
      secrets:
        licence: {type: env, value: LICENCE}
      artifacts:
        - /out/stamp
    runtime:
      name: example/stamped
      dockerfile: Dockerfile.runtime
      depends_on: [builder]
      cleanup:
        commands:
          - rm -r /scratch
      command: cat /stamp
