defaults: [none, _self_]

degree: 3
