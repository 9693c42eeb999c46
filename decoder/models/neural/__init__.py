"""Shared by the neural models: downloads, quantization, ONNX graphs and inference kernels."""
