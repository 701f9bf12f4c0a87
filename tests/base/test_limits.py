"""Requests and files beyond the stated limits are refused before they take memory."""

import io
import json
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest

import mortglm as mg
from mortglm.base.saving import archive
from tests.catalogue import fitted


def refused_cheaply(call, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_counts_beyond_their_limits():
    surface, small, large = map(fitted, ["lee-carter poisson", "gompertz", "makeham"])
    for call in [
        lambda: surface.forecast(10**7),
        lambda: surface.simulate(10**7, nsim=2),
        lambda: surface.simulate(2, nsim=10**9),
        lambda: mg.backtest(surface, 10**7),
        lambda: small.bootstrap(10**9),
        lambda: mg.lr_test(small, large, nsim=2 * 10**6),
    ]:
        refused_cheaply(call, "beyond the limit")


def repacked(changes, method=zipfile.ZIP_DEFLATED):
    fitted("gompertz").save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(out := io.BytesIO(), "w", method) as new:
        members = {name: old.read(name) for name in old.namelist()}
        document = json.loads(members["fit.json"]) | changes.pop("document", {})
        for name, content in (members | {"fit.json": json.dumps(document)} | changes).items():
            new.writestr(name, content)
    return out.getvalue()


def declaring(content, size):
    """Change the size that the directory gives for the last member."""
    at = content.rindex(b"PK\x01\x02") + 24
    return content[:at] + struct.pack("<I", size) + content[at + 4 :]


def header(shape, kind="<f8"):
    fields = {"descr": kind, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), fields)
    return stream.getvalue()


def with_variable(value, **members):
    return repacked({"document": {"variables": {"x": value}}, **members})


def test_files_that_ask_for_too_much():
    zeros = header((10**5,)) + bytes(8 * 10**5)
    for content, cause in [
        (declaring(repacked({"big": b"0"}), 3 * 10**9), "1,000 MB unpacked"),
        (declaring(repacked({"big": bytes(3 * 10**7)}), 10), "damaged"),
        (repacked({}, zipfile.ZIP_BZIP2), "other than deflate"),
        (repacked({"0.npy": header((10**12,))}), "unpacked"),
        (repacked({"0.npy": header((10**12, 0))}), "unpacked"),
        (repacked({"0.npy": header((10**8,))}), "too short"),
        (repacked({"fit.json": "[" * 10**5}), "damaged"),
        (with_variable(json.loads("[" * 400 + "]" * 400)), "50 levels"),
        (with_variable({"type": "range", "start": 0, "stop": 10**12, "step": 1}), "unpacked"),
        (with_variable([{"type": "array", "file": "z.npy"}] * 2000, **{"z.npy": zeros}), "unpack"),
        (with_variable({"type": "extension", "dtype": "U99999999", "items": ["a"]}), "no column"),
    ]:
        refused_cheaply(lambda content=content: mg.load(io.BytesIO(content)), cause)


@pytest.mark.parametrize("state", ["packed", "unpacked", "in fit.json"])
def test_what_would_not_load_is_not_saved(state, tmp_path, monkeypatch):
    fitted("gompertz").save(tmp_path / "earlier")
    monkeypatch.setitem(archive.MOST_BYTES, state, 500)
    with pytest.raises(ValueError, match=f"MB {state}"):
        mg.load(tmp_path / "earlier")
    with pytest.raises(ValueError, match=f"cannot be saved.*MB {state}"):
        fitted("gompertz").save(tmp_path / "later")
    assert not (tmp_path / "later").exists()
