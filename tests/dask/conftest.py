import pytest


@pytest.fixture
def small_tiles(monkeypatch):
    """Tiles of at most 400 points in 3-D, and tasks as small. This reaches no other process."""
    monkeypatch.setattr("pkdtree.dask._tiles.TILE_BYTES", 400 * 32)
    monkeypatch.setattr("pkdtree.dask._updates._BIN_IDS", 1000)
    monkeypatch.setattr("pkdtree.dask._mail._FILE_BYTES", 20_000)
    for module in "_results", "_neighbors", "_ranges":
        monkeypatch.setattr(f"pkdtree.dask.{module}.PIECE_BYTES", 50_000)
