import ast

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes.shared.numerics.algebra import eliminate, norm, solve
from nodes.shared.numerics.compiler import Kernel
from tests.support import ROOT


def test_no_kernel_holds_what_numba_miscompiles():
    kernels = [
        (path.name, node)
        for path in (ROOT / "nodes").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.FunctionDef) and {ast.unparse(d) for d in node.decorator_list} & {"kernel", "leaf"}
    ]
    risky = (ast.ListComp, ast.GeneratorExp, ast.Lambda, ast.NamedExpr)
    assert len(kernels) > 50
    assert [(name, k.name) for name, k in kernels if any(isinstance(node, risky) for node in ast.walk(k))] == []


@given(st.integers(0, 1000), st.integers(3, 22))
def test_elimination_equals_numpys_solution_and_schur_complement(seed, size):
    random = np.random.default_rng(seed)
    root, vector = random.normal(size=(size, 2 * size)), random.normal(size=size)
    matrix, solution, partial = root @ root.T, vector.copy(), root @ root.T
    solve(matrix.copy(), solution)
    eliminate(partial, vector.copy(), 0, 2)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, vector), atol=1e-9)
    np.testing.assert_allclose(
        np.triu(partial[2:, 2:]), np.triu(np.linalg.inv(np.linalg.inv(matrix)[2:, 2:])), atol=1e-8
    )


def test_a_kernels_sum_is_not_reordered_so_that_every_compiled_copy_agrees():
    values = np.random.default_rng(0).normal(size=(50, 999))
    assert [norm(row) for row in values] == np.sqrt(np.cumsum(values**2, axis=1)[:, -1]).tolist()


def uncached(function):
    return Kernel(function, {}, {})


def test_only_the_kernel_that_python_calls_becomes_machine_code():
    """This is the test that fails if numba's insides have changed."""
    inner = uncached(lambda x: 2 * x)
    outer = uncached(lambda x: inner(x) + 1)
    assert outer(3.0) == 7
    (piece,) = inner._inner.overloads.values()
    assert not inner.signatures
    assert not outer.targetctx.codegen()._engine.is_symbol_defined(piece.fndesc.llvm_func_name)
    assert inner(3.0) == 6


def test_an_inner_kernels_error_reaches_python_also_through_a_users_own_function():
    @uncached
    def checked(count):
        if count < 0:
            raise ValueError("negative", count)
        return count

    for caller in (uncached(lambda count: checked(count)), numba.njit(lambda count: checked(count))):
        assert caller(2) == 2
        with pytest.raises(ValueError, match="'negative', -2"):
            caller(-2)
