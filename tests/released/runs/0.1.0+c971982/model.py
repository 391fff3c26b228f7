"""The model of the pinned folders. Its digest is in them, so this file must not change."""

import math


def run(point):
    x, y = point["x"], point["y"]
    if x > 0.7 and y < -0.3:
        raise RuntimeError("the solver gave up")
    height = math.nan if y > 0.8 else math.hypot(x, y)
    return {"time": [0, 1, 2], "height": [0, height, x]}
