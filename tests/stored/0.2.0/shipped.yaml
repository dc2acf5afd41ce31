patch: 24
batch: 2
steps: 4
validate_every: 2

