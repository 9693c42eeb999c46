"""Compiles numba kernels, and caches them outside the installation, which may be read-only."""

import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast


def get_cache_directory() -> Path:
    """Return the directory for files that kiku can download or build again."""
    for variable in ("KIKU_CACHE_DIR", "CACHE_DIRECTORY"):
        if value := os.environ.get(variable):
            return Path(value).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kiku"


def _collect_sources(module: str, sources: dict[str, bytes]) -> dict[str, bytes]:
    """Add to `sources` the source of `module` and of its transitive imports from kiku."""
    if module not in sources and (path := getattr(sys.modules.get(module), "__file__", None)):
        sources[module] = Path(path).read_bytes()
        for imported in re.findall(rb"^from (kiku\.[\w.]+) import", sources[module], re.MULTILINE):
            _collect_sources(imported.decode(), sources)
    return sources


@functools.cache
def _get_kernel_directory(module: str) -> Path:
    # numba misses edits to a callee or a constant in another file, so the name hashes all sources.
    digest = hashlib.sha256(
        b"".join([sys.version.encode(), *_collect_sources(module, {}).values()])
    )
    return get_cache_directory() / "kernels" / digest.hexdigest()[:16]


def compile_inline[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a kernel that callers inline: no GIL, no allocation, no reference counting."""
    return _compile_with_options(function)


def compile_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Like `compile_inline`, for a kernel so large that inlining would slow compilation."""
    return _compile_with_options(function, forceinline=False)


def compile_vectorized[Function: Callable[..., Any]](function: Function) -> Function:
    """Like `compile_inline`, but allow the reassociation of sums that SIMD requires."""
    return _compile_with_options(function, fastmath={"reassoc", "contract"})


def define_intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Define a function that emits LLVM IR. Kernels call it without its first argument."""
    from numba import extending

    return cast(Callable[..., Any], extending.intrinsic(function))


def _compile_with_options[Function: Callable[..., Any]](
    function: Function, **options: Any
) -> Function:
    import numba

    from kiku.dsp.jit_cache import KernelCache

    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "forceinline": True} | options
    kernel = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        kernel._cache = KernelCache(function, _get_kernel_directory(function.__module__))
    return cast(Function, kernel)
