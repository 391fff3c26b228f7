"""Parts of a `System` that come from other tools: ONNX networks and linear systems."""
