def margins(point):
    x, y = point["x"], point["y"]
    return {"near": 0.8 - abs(x - y), "low": float("nan") if x + y == 0 else 1 / (x + 2 * y) - 0.4}
