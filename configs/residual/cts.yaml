defaults: [none, _self_]

functions: [sigmoid, softplus, tanh]
copies: 4
# Water does not flow uphill.
variables: {upper: [upper, pump]}
