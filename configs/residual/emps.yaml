defaults: [none, _self_]

object: physid.systems:FRICTION_TERMS
