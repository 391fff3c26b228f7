from tests.runs.fixtures import quick_pictures  # noqa: F401
