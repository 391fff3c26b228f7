"""The model of the stored certificates. Its digest is in them, so this file must not change."""


def run(point):
    x, y = point["x"], point["y"]
    return 0.2 + 0.3 * y**2 - x + 0.2 * abs((4 * y) % 1 - 0.5)
