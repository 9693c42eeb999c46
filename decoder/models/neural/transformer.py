"""The parts of a transformer layer, on values shaped (batch, positions, width)."""

from typing import NamedTuple

from kiku.decoder.models.neural.graph import GraphWriter, QuantizedRows

_GELU_ZERO_POINT = 20  # GELU gives nothing below -0.17


class KeyValues(NamedTuple):
    """The keys and values that attention reads."""

    keys: str
    """(batch, heads, head width, positions)"""
    values: str
    """(batch, heads, positions, head width)"""


def _split_heads(graph: GraphWriter, value: str, head_count: int, order: list[int]) -> str:
    return graph.add_op(
        "Transpose", graph.add_op("Reshape", value, [0, 0, head_count, -1]), perm=order
    )


def project_key_values(
    graph: GraphWriter, rows: QuantizedRows, name: str, head_count: int
) -> KeyValues:
    return KeyValues(
        _split_heads(graph, graph.add_linear(rows, f"{name}.k_proj"), head_count, [0, 2, 3, 1]),
        _split_heads(graph, graph.add_linear(rows, f"{name}.v_proj"), head_count, [0, 2, 1, 3]),
    )


def add_attention(
    graph: GraphWriter,
    rows: QuantizedRows,
    name: str,
    head_count: int,
    key_values: KeyValues,
    past: tuple[KeyValues, str] | None = None,
    weights_output: str | None = None,
) -> str:
    """`past` is a cache and a mask, which is added to the scores of the cache, then of
    `key_values`.

    Without it, `weights_output` names an output for the attention weights.
    """
    head_width = len(graph.checkpoint[f"{name}.q_proj.bias"]) // head_count
    queries = graph.add_linear(rows, f"{name}.q_proj", head_width**-0.5)
    queries = _split_heads(graph, queries, head_count, [0, 2, 1, 3])
    scores = graph.add_op("MatMul", queries, key_values.keys)
    if past is None:
        weights = graph.add_op("Softmax", scores)
        if weights_output:
            graph.add_output(weights_output, weights)
        attended = graph.add_op("MatMul", weights, key_values.values)
    else:
        # Concatenating the scores, and not the keys, avoids copying the cache at each step.
        cache, mask = past
        scores = graph.add_op(
            "Concat", graph.add_op("MatMul", queries, cache.keys), scores, axis=-1
        )
        weights = graph.add_op("Softmax", graph.add_op("Add", scores, mask))
        cached_count = graph.add_op("Shape", cache.keys, start=3)
        cache_weights = graph.add_op("Slice", weights, [0], cached_count, [3])
        new_weights = graph.add_op("Slice", weights, cached_count, [2**62], [3])
        attended = graph.add_op(
            "Add",
            graph.add_op("MatMul", cache_weights, cache.values),
            graph.add_op("MatMul", new_weights, key_values.values),
        )
    merged = graph.add_op(
        "Reshape", graph.add_op("Transpose", attended, perm=[0, 2, 1, 3]), [0, 0, -1]
    )
    return graph.add_linear(graph.quantize_rows(merged), f"{name}.out_proj")


def add_cached_self_attention(
    graph: GraphWriter, value: str, name: str, head_count: int, layer: int, mask: str
) -> str:
    """Add self-attention, with the inputs and outputs for an `AttentionCache`."""
    rows = graph.equalize_and_quantize(value)
    key_values = project_key_values(graph, rows, name, head_count)
    graph.add_output(f"new_keys_{layer}", key_values.keys)
    graph.add_output(f"new_values_{layer}", key_values.values)
    cache = KeyValues(graph.add_input(f"keys_{layer}"), graph.add_input(f"values_{layer}"))
    return add_attention(graph, rows, name, head_count, key_values, (cache, mask))


def add_feed_forward(graph: GraphWriter, value: str, expand_name: str, contract_name: str) -> str:
    hidden = graph.add_op("Gelu", graph.add_linear(graph.equalize_and_quantize(value), expand_name))
    return graph.add_linear(graph.quantize_rows(hidden, _GELU_ZERO_POINT), contract_name)
