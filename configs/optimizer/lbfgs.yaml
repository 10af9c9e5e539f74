defaults: [lm, _self_]

name: lbfgs
