"""Counts the arithmetic in a traced program."""

import math
from typing import Any

import jax


def product_flops(program: Any) -> int:
    """Of a jaxpr's matrix products and convolutions, as direct sums."""
    total = 0
    for equation in getattr(program, "jaxpr", program).eqns:
        inner = [x for x in jax.tree.leaves(list(equation.params.values())) if hasattr(x, "eqns")]
        total += equation.params.get("length", 1) * sum(map(product_flops, inner))
        if terms := _terms_per_output(equation):
            total += 2 * terms * equation.outvars[0].aval.size
    return total


def _terms_per_output(equation: Any) -> int:
    shapes = [getattr(x.aval, "shape", ()) for x in equation.invars]
    match equation.primitive.name:
        case "dot_general":
            return math.prod(shapes[0][axis] for axis in equation.params["dimension_numbers"][0][0])
        case "conv_general_dilated":
            outputs = shapes[1][equation.params["dimension_numbers"].rhs_spec[0]]
            return math.prod(shapes[1]) // outputs
        case "jaxnerv_convolve" | "jaxnerv_depthwise":
            return math.prod(shapes[1][-4:-1])
        case "jaxnerv_convolve_kernel_gradient" | "jaxnerv_depthwise_kernel_gradient":
            return math.prod(shapes[0][-4:-1])
    return 0
