# Settings for `--vars` that make a smoke test: few epochs, and a low required accuracy.
epochs: 2
at_least: 0.3
