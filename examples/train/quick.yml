# For `--vars`: a smoke test that expects little of the model.
epochs: 2
at_least: 0.3
