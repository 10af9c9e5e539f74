defaults: [default, _self_]

starts: 4
folds: 2
