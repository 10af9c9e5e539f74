defaults: [lm, _self_]

name: adam
