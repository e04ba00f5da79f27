def walk(drift, rng):
    path = rng.normal(drift, 1, 4).cumsum()
    return {"end": path[-1], "path": path}
