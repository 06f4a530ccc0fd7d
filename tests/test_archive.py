"""Opening a model file gives what was saved or a clear error, and uses no network."""

import io
import zipfile

import numpy as np
import pytest
import torch
from conftest import ROOT, raw_content

import chaintag
from chaintag import ChaintagError, archive
from chaintag.models import serialization

PRETRAINED = ROOT / "tests/fixtures/spans/v2-pretrained.pkl"


def written(content):
    buffer = io.BytesIO()
    serialization.write_content(content, buffer)
    return buffer


def test_arrays_come_back_as_torch_saved_them():
    table = torch.arange(24.0).view(4, 6)
    tensors = [table, table.T, table[1:, 2:], table[0, 0], table[:0], table.half(), table.long(), table > 3]
    saved = written({"tensors": tensors, "sparse": table.to_sparse(), "large": torch.ones(99, 99) / 32})
    saved.seek(0)
    content = archive.read(saved, "m")
    torch.testing.assert_close(list(map(torch.from_numpy, content["tensors"])), tensors)
    cells, values, shape = content["sparse"]
    assert shape == (4, 6) and values.tolist() == (6 * cells[0] + cells[1]).tolist() == list(range(1, 24))
    assert content["large"].shape == (99, 99) and (content["large"] == 1 / 32).all()


def test_no_flipped_bit_changes_a_table_in_silence():
    saved = written({"table": torch.arange(5.0)}).getvalue()
    refused = 0
    for place in range(len(saved)):
        for bit in (0x01, 0x10):  # the second marks a member as a directory
            spoiled = bytearray(saved)
            spoiled[place] ^= bit
            try:
                assert np.array_equal(archive.read(io.BytesIO(spoiled), "m")["table"], np.arange(5))
            except ChaintagError:
                refused += 1
    assert 500 < refused < 2 * len(saved)


def test_a_tensor_larger_than_its_storage_is_refused():
    spoiled = io.BytesIO()
    with (
        zipfile.ZipFile(written({"table": torch.ones(5)})) as old,
        zipfile.ZipFile(spoiled, "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name)[: 8 if name.endswith("data/0") else None])
    spoiled.seek(0)
    with pytest.raises(ChaintagError, match="damaged"):
        archive.read(spoiled, "m")


@pytest.mark.parametrize(
    "change", [{"assets": {}}, {"assets": None}, {"settings": {"assets": None}}, {"settings": {"gazetteer": __file__}}]
)
def test_a_file_cannot_make_load_fetch_or_read_anything(tmp_path, monkeypatch, change):
    monkeypatch.setattr("chaintag.models.pretrained.fetch_encoder", lambda name: pytest.fail(f"fetched {name}"))
    content = raw_content(PRETRAINED)
    torch.save(content | change | {"settings": content["settings"] | change.get("settings", {})}, tmp_path / "m")
    with pytest.raises(ChaintagError, match="damaged"):
        chaintag.load(tmp_path / "m")
