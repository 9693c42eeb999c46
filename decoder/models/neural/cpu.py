"""Detects the SIMD instruction set of the CPU that numba compiles for."""

import platform
from typing import NamedTuple

from llvmlite import binding
from numba.core import codegen, config


class InstructionSet(NamedTuple):
    name: str
    lanes: int
    """The number of 32-bit values in a register."""
    has_dot: bool
    """Whether one instruction accumulates four byte products into 32 bits."""
    byte_tile: tuple[int, int]
    """The accumulator rows, and the registers per row. The remaining registers hold operands."""
    float_tile: tuple[int, int]


AVX512_VNNI = InstructionSet("avx512-vnni", 16, True, (8, 2), (8, 2))
AVX_VNNI = InstructionSet("avx-vnni", 8, True, (4, 2), (4, 2))
AVX512 = InstructionSet("avx512", 16, False, (8, 2), (8, 2))
AVX2 = InstructionSet("avx2", 8, False, (2, 4), (4, 2))
SSSE3 = InstructionSet("ssse3", 4, False, (2, 4), (4, 2))
ARM_DOT = InstructionSet("arm-dot", 4, True, (4, 4), (4, 4))
PORTABLE = InstructionSet("portable", 4, False, (4, 2), (4, 2))


def _select_instruction_set(features: frozenset[str]) -> InstructionSet:
    """Return the fastest instruction set for a CPU with these LLVM feature names."""
    if {"avx512vnni", "avx512bw"} <= features:
        return AVX512_VNNI
    if "avxvnni" in features or {"avx512vnni", "avx512vl"} <= features:
        return AVX_VNNI
    if "avx512bw" in features:
        return AVX512
    if "avx2" in features:
        return AVX2
    if "ssse3" in features:
        return SSSE3
    return ARM_DOT if "dotprod" in features else PORTABLE


_DOT_PRODUCT = """
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)
define i32 @dot(<16 x i8> %a, <16 x i8> %b) {
  %wide_a = sext <16 x i8> %a to <16 x i32>
  %wide_b = sext <16 x i8> %b to <16 x i32>
  %products = mul <16 x i32> %wide_a, %wide_b
  %sum = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %products)
  ret i32 %sum
}"""
_ON_ARM = platform.machine() in ("aarch64", "arm64")


def _has_sdot(feature_list: str) -> bool:
    """Test for `sdot` by compiling, since LLVM may infer it from an Arm CPU's name alone."""
    codegen.initialize_llvm()
    name = binding.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    machine = binding.Target.from_default_triple().create_target_machine(name, feature_list)
    return "sdot" in machine.emit_assembly(binding.parse_assembly(_DOT_PRODUCT))


def _detect_features() -> frozenset[str]:
    # numba keys its cache by the same name and features, so instruction sets never share kernels.
    feature_list = (
        codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    )
    features = frozenset(
        feature[1:] for feature in feature_list.split(",") if feature.startswith("+")
    )
    return features | {"dotprod"} if _ON_ARM and _has_sdot(feature_list) else features


_FEATURES = _detect_features()
INSTRUCTION_SET = _select_instruction_set(_FEATURES)
HAS_FLOAT16_CONVERSION = _ON_ARM or "f16c" in _FEATURES
