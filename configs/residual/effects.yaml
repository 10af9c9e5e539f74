defaults: [none, _self_]

effects: true
