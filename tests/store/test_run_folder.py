"""Windows neither deletes nor replaces a file that is open."""

import os
from pathlib import Path

import pytest

import spiketorch as st
from spiketorch.store.run_folder import RunFolder, write


def test_a_lock_that_cannot_be_deleted_hides_no_error(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError("in use")

    monkeypatch.setattr(Path, "unlink", refuse)
    with pytest.raises(st.InputError, match="the real one"), RunFolder(tmp_path).locked():
        raise st.InputError("the real one")


def test_a_write_waits_for_a_reader_to_let_go(tmp_path, monkeypatch):
    refusals, replace = [PermissionError("in use")] * 2, os.replace

    def busy(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", busy)
    write(tmp_path / "file", b"new")
    assert (tmp_path / "file").read_bytes() == b"new"
