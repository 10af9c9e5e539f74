# The residual is the sum of whichever of functions, degree and object are set.
functions: []
copies: 2
degree: null
min_degree: 0
equations: null
variables: null
object: null  # file.py:NAME of a SparseResidual
