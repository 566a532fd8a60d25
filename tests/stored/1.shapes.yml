steps: [{run: fit, sources: data, generates: model}]
