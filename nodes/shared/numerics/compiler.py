"""Compiles a kernel and all that it calls as one piece. This relies on numba's insides, so its version is pinned.

Left alone, numba gives every function wrappers for Python, optimizes it, makes machine code of it and saves it, and
then does all that again inside each caller, at every level. Here a function that is called by a kernel stops at LLVM's
intermediate form. The rest is done once, for the kernel that Python calls.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

_FUNCTION = "_ZN"  # starts the name of each function that numba has compiled from Python
_ENVIRONMENT = "_ZN08NumbaEnv"  # and of the variable by which it finds its Python objects, to raise an error


class _LazyLibrary(JITCodeLibrary):
    """One function and those that it calls, which become machine code only if an address in them is asked for."""

    _is_asked_for = False
    _is_inner = False

    def get_pointer_to_function(self, name: str) -> int:
        """numba asks every function for its Python wrapper, even if it has none, and then sets its environment."""
        self._is_asked_for = any(function.name == name for function in self._final_module.functions)
        if self._is_asked_for or self._finalized:
            return int(super().get_pointer_to_function(name))
        engine = self._codegen._engine
        for variable in self._final_module.global_variables:
            if variable.name.startswith(_ENVIRONMENT) and not engine.is_symbol_defined(variable.name):
                engine.add_module(llvm.parse_assembly(str(variable)))
        self.finalize()
        return 0

    def finalize(self) -> None:
        self._is_inner = not self._is_asked_for
        super().finalize()

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Each round ends by dropping needless reference counts, which would keep the next from vectorizing."""
        if self._is_inner:
            return
        for function in self._final_module.functions:
            if function.name.startswith(_FUNCTION) and function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"  # LLVM may then drop its unused arguments, and fold its constant ones.
        light = {"opt": 1, "loop_vectorize": False, "slp_vectorize": False, "cost": "cheap"}
        for options in (light, {}):
            passes, builder = self._codegen._module_pass_manager(**options)
            passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        if self._is_inner:
            self._finalized = True
        else:
            super()._finalize_final_module()


class Kernel(CPUDispatcher):
    """Python calls this dispatcher. Other kernels call its twin, which has neither a wrapper nor a cache."""

    def __init__(self, function: Any, local_types: Any, options: dict[str, Any]) -> None:
        options = options | {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, local_types, options)
        self._inner = CPUDispatcher(function, local_types, options | {"no_cpython_wrapper": True})

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return self._inner.get_call_template(args, kws)

    def get_overload(self, sig: Any) -> Any:
        return self._inner.get_overload(sig)

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock:  # so that a user's own functions are compiled as usual
            context: Any = self.targetctx
            context.refresh()  # The first time, this compiles numba's runtime, which must be machine code.
            codegen = context.codegen()
            usual, codegen._library_class = codegen._library_class, _LazyLibrary
            try:
                return super().compile(sig)
            finally:
                codegen._library_class = usual
