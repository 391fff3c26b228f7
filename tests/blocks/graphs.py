"""ONNX files of our own, and what onnxruntime makes of them."""

import numpy as np
import onnx
import onnx.parser
import onnxruntime
import torch


def write(path, body, shape=(1, 4), opset=17, outputs="y", **weights):
    """The graph `body`, in ONNX's text form, from `x`. A weight is an array, or a shape to fill."""
    results = ", ".join(f"float[] {name}" for name in outputs.split())
    model = onnx.parser.parse_model(
        f'<ir_version: 8, opset_import: ["" : {opset}]>'
        f"graph (float[{','.join(map(str, shape))}] x) => ({results}) {{ {body} }}"
    )
    rng = np.random.default_rng(0)
    for name, value in weights.items():
        array = rng.normal(size=value) if isinstance(value, tuple) else np.array(value)
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        model.graph.initializer.append(onnx.numpy_helper.from_array(array, name))
    onnx.save(model, path)
    return path


def points(count, size):
    return torch.randn(count, size, generator=torch.Generator().manual_seed(1))


def runtime(path, *inputs):
    """Each output `(batch, m)`, from one run for each row of the inputs."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(path, options)
    shapes = {
        port.name: [n if isinstance(n, int) else 1 for n in port.shape]
        for port in session.get_inputs()
    }
    runs = [
        session.run(
            None, {k: x.reshape(shapes[k]).numpy() for k, x in zip(shapes, row, strict=True)}
        )
        for row in zip(*inputs, strict=True)
    ]
    return [torch.from_numpy(np.stack(o).reshape(len(o), -1)) for o in zip(*runs, strict=True)]
