defaults: [lm, _self_]

name: descent
