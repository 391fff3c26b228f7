from tests.workflows.fixtures import quick_pictures  # noqa: F401
