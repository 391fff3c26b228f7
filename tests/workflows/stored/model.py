"""The model of the stored runs. Its digest is in them, so this file must not change."""

import math


def run(point):
    x, y = point["x"], point["y"]
    if x > 0.7:
        raise RuntimeError("the solver gave up")
    height = math.nan if y > 0.6 else math.hypot(x, y)
    return {"time": [0, 1, 2], "height": [0, height, x]}
