import pytest


@pytest.fixture
def quick_pictures(monkeypatch):
    """Skip the drawing, which takes most of a small run's time, where it is beside the point."""
    for name in ("write_picture", "write_report"):
        monkeypatch.setattr(
            f"gpverify.store.result_files.{name}",
            lambda result, path: path.write_text(str(result)),
        )
