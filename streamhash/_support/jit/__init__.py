"""The compiler's side: the numba decorators, and the vectors and intrinsics that kernels use."""

from streamhash._support.jit.compiler import Array, Compilations, Word, inline, kernel, subroutine

__all__ = ["Array", "Compilations", "Word", "inline", "kernel", "subroutine"]
