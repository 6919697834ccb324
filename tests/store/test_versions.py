import numpy as np

from spiketorch.store import versions
from tests import folders


def test_each_format_version_has_an_archive_and_tests():
    """When a new version is released, add its archive and tests. Never rewrite an archive."""
    for version in range(1, versions.FORMAT_VERSION):
        assert (folders.ROOT / f"tests/store/format_{version}.zip").is_file()
        assert (folders.ROOT / f"tests/store/test_format_{version}.py").is_file()


def test_a_file_passes_through_each_later_migration_in_order(monkeypatch):
    def adding(name):
        return versions.Migration(
            settings=lambda old: old | {name: len(old)}, arrays=lambda old: old | {name: len(old)}
        )

    monkeypatch.setattr(versions, "MIGRATIONS", [adding("second"), adding("third")])
    assert versions.upgraded_settings({}, 1) == {"second": 0, "third": 1}
    assert versions.upgraded_settings({}, 2) == {"third": 0}
    assert versions.upgraded_settings({}, 3) == {}
    assert versions.upgraded_arrays({"format_version": np.array(2)}) == {"format_version": 2, "third": 1}
