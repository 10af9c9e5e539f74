defaults: [none, _self_]

degree: 3
variables: {upper: [upper, pump]}
