"""Writes ONNX graphs directly from weights, so that converting a model needs no torch."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
from numpy.typing import DTypeLike
from onnx import helper, numpy_helper

from kiku.decoder.models.neural.checkpoint import Checkpoint
from kiku.decoder.models.neural.quantization import Matrix, QuantizedMatrix, quantize_matrix

_CONTRIB = "com.microsoft"
_CONTRIB_OPERATORS = ("Gelu", "MatMulIntegerToFloat")
_INLINE_BYTES = 1024


class Equalization(NamedTuple):
    """Equalizes an activation's channels, since a few outliers would use its whole 8-bit range."""

    center: Matrix
    gain: Matrix


class QuantizedRows(NamedTuple):
    """8-bit activations. Each row has its own scale, so no stream in a batch affects another."""

    values: str
    scale: str
    zero_point: np.uint8
    equalization: Equalization | None = None


class GraphWriter:
    """Values are referred to by name. An argument that is not a string becomes a constant."""

    def __init__(
        self, path: Path, checkpoint: Checkpoint, equalizations: Sequence[Equalization] = ()
    ) -> None:
        self.checkpoint = checkpoint
        self.calibration_outputs: list[str] = []
        """The outputs from which to compute `equalizations` for the second pass."""
        self._equalizations = iter(equalizations)
        self._path = path
        self._weights_path = path.with_suffix(".weights")
        self._weights_path.unlink(missing_ok=True)
        self._graph = onnx.GraphProto(name=path.stem)

    def add_input(self, name: str, dtype: DTypeLike = np.float32) -> str:
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        self._graph.input.append(helper.make_tensor_value_info(name, kind, None))
        return name

    def add_output(self, name: str, value: str, dtype: DTypeLike = np.float32) -> None:
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        self._graph.node.append(helper.make_node("Identity", [value], [name]))
        self._graph.output.append(helper.make_tensor_value_info(name, kind, None))

    def add_op(self, kind: str, *arguments: Any, **attributes: Any) -> str:
        inputs = [each if isinstance(each, str) else self._add_constant(each) for each in arguments]
        name = f"{kind}_{len(self._graph.node)}"
        domain = _CONTRIB if kind in _CONTRIB_OPERATORS else ""
        self._graph.node.append(helper.make_node(kind, inputs, [name], domain=domain, **attributes))
        return name

    def quantize_rows(self, value: str, zero_point: int = 128) -> QuantizedRows:
        """Quantize each row of `value`.

        A lower `zero_point` gives more range to positive values.
        """
        positive_scale = self.add_op(
            "Mul", self.add_op("ReduceMax", value, axes=[-1]), 1 / (255 - zero_point)
        )
        negative_scale = self.add_op(
            "Mul", self.add_op("ReduceMin", value, axes=[-1]), -1 / zero_point
        )
        scale = self.add_op("Max", positive_scale, negative_scale, 1e-20)
        values = self.add_op(
            "QuantizeLinear", self.add_op("Div", value, scale), 1.0, np.uint8(zero_point)
        )
        return QuantizedRows(values, scale, np.uint8(zero_point))

    def equalize_and_quantize(self, value: str) -> QuantizedRows:
        if (equalization := next(self._equalizations, None)) is None:
            self.calibration_outputs.append(f"unbalanced_{len(self.calibration_outputs)}")
            self.add_output(self.calibration_outputs[-1], value)
            return self.quantize_rows(value)
        value = self.add_op(
            "Mul", self.add_op("Sub", value, equalization.center), equalization.gain
        )
        return self.quantize_rows(value)._replace(equalization=equalization)

    def add_matmul(self, rows: QuantizedRows, weight: QuantizedMatrix, bias: Matrix) -> str:
        scales, zero_points = (1.0, weight.scale), (rows.zero_point, np.int8(0))
        product = self.add_op(
            "MatMulIntegerToFloat", rows.values, weight.values, *scales, *zero_points
        )
        scaled = self.add_op("Mul", product, rows.scale)
        return self.add_op("Add", scaled, bias) if bias.any() else scaled

    def add_linear(self, rows: QuantizedRows, name: str, gain: float = 1.0) -> str:
        """Apply the checkpoint's linear layer `name`, in 8 bits."""
        weight = self.checkpoint[f"{name}.weight"].T
        bias = np.zeros(weight.shape[1], np.float32)
        if f"{name}.bias" in self.checkpoint:
            bias += self.checkpoint[f"{name}.bias"]
        return self.add_affine(rows, weight * np.float32(gain), bias * np.float32(gain))

    def add_affine(self, rows: QuantizedRows, weight: Matrix, bias: Matrix) -> str:
        if rows.equalization:
            bias = bias + np.einsum("i,io->o", rows.equalization.center, weight)
            weight = weight / rows.equalization.gain[:, None]
        return self.add_matmul(rows, quantize_matrix(weight), bias)

    def add_float_linear(self, value: str, name: str) -> str:
        product = self.add_op("MatMul", value, self.checkpoint[f"{name}.weight"].T)
        return self.add_op("Add", product, self.checkpoint[f"{name}.bias"])

    def add_layer_norm(self, value: str, name: str, epsilon: float = 1e-5) -> str:
        weight, bias = self.checkpoint[f"{name}.weight"], self.checkpoint[f"{name}.bias"]
        return self.add_op("LayerNormalization", value, weight, bias, epsilon=epsilon)

    def save_model(self) -> None:
        versions = [helper.make_opsetid("", 17), helper.make_opsetid(_CONTRIB, 1)]
        onnx.save(helper.make_model(self._graph, opset_imports=versions, ir_version=8), self._path)

    def _add_constant(self, value: Any) -> str:
        array = np.asarray(value, np.float32 if isinstance(value, float) else None)
        name = f"constant_{len(self._graph.initializer)}"
        if array.nbytes <= _INLINE_BYTES:
            self._graph.initializer.append(numpy_helper.from_array(array, name))
            return name
        # Large tensors go to an external file at once, which bounds the memory use.
        with self._weights_path.open("ab") as file:
            file.write(bytes(-file.tell() % 4096))
            location = {"location": self._weights_path.name, "offset": file.tell()}
            file.write(array.tobytes())
        tensor = self._graph.initializer.add(name=name, dims=array.shape)
        tensor.data_type = helper.np_dtype_to_tensor_dtype(array.dtype)
        tensor.data_location = onnx.TensorProto.EXTERNAL
        for key, setting in {**location, "length": array.nbytes}.items():
            tensor.external_data.add(key=key, value=str(setting))
        return name
