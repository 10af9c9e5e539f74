defaults: [none, _self_]

functions: [sigmoid, softplus, tanh]
# Water does not flow uphill.
variables: {upper: [upper, pump]}
