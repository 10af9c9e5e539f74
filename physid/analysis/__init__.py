"""What the data determines: the paper's theory as checks on any fitted model.

Each check returns figures and a `verdict` in plain words. docs/trust.md says what they mean.
"""

from physid.analysis.hessian import hessian_test
from physid.analysis.parameter_error import error_bound
from physid.analysis.residuals import residual_tests
from physid.analysis.sparsity.certificate import certify_sparsity, check_support
from physid.analysis.sparsity.sparse_recovery import recover_sparse
from physid.analysis.sparsity.terms import certify_terms
from physid.analysis.stability import gradient_stability
from physid.analysis.uncertainty import identifiability

__all__ = [
    "certify_sparsity",
    "certify_terms",
    "check_support",
    "error_bound",
    "gradient_stability",
    "hessian_test",
    "identifiability",
    "recover_sparse",
    "residual_tests",
]
