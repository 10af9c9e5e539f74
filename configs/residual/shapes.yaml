defaults: [none, _self_]

functions: [sigmoid, softplus, tanh, sin, cos]
