"""An array that is known by name is read, however it is stored, or else it is an error."""

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat
from scipy.sparse import csc_array

import torchcream as tc
from torchcream.io import memory

COMBINER = np.roll(np.diag(np.exp(1j * np.arange(12))), 1, 0)


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values
    return path


def cells(pieces):
    array = np.empty(len(pieces), object)
    array[:] = list(pieces)
    return array


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_cells_structs_and_sparse_matrices(clean, tmp_path, compressed):
    inner = {"snapshots": cells(clean["snapshots"]), "rf": {"combiner": csc_array(COMBINER)}, "note": "text"}
    savemat(tmp_path / "a.mat", {"run": clean | inner}, do_compression=compressed)
    capture = tc.load_capture(tmp_path / "a.mat")
    np.testing.assert_array_equal(capture.snapshots, clean["snapshots"])
    np.testing.assert_array_equal(capture.combiner, COMBINER)


def test_cells_in_matlab_73(clean, tmp_path):
    with h5py.File(
        hdf5(tmp_path / "a.mat", {k: clean[k][None] for k in ("frequencies_hz", "positions_m")}), "a"
    ) as file:
        pieces = [file.create_dataset(f"#refs#/{n}", data=one.T).ref for n, one in enumerate(clean["snapshots"])]
        file.create_dataset("snapshots", data=[pieces], dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_("cell")
    np.testing.assert_array_equal(tc.load_capture(tmp_path / "a.mat").snapshots, clean["snapshots"])


def test_matlab_4(clean, tmp_path):
    savemat(tmp_path / "a.mat", clean | {"snapshots": clean["snapshots"][0], "frequencies_hz": 3e11}, format="4")
    np.testing.assert_array_equal(tc.load_capture(tmp_path / "a.mat").snapshots, clean["snapshots"][:1])


@pytest.mark.parametrize("fields", ["r,i", "i,r", "I,Q", "Q,I", "imag,real", "re,im", "f0,f1"])
def test_compound_fields_are_told_apart_by_name(clean, tmp_path, fields):
    parts = [clean["snapshots"].real, clean["snapshots"].imag]
    stored = np.rec.fromarrays(parts[::-1] if fields in ("i,r", "Q,I", "imag,real") else parts, names=fields)
    capture = tc.load_capture(hdf5(tmp_path / "a.h5", clean | {"snapshots": stored}))
    np.testing.assert_array_equal(capture.snapshots, clean["snapshots"])


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ({"combiner": h5py.SoftLink("/gone")}, "leads nowhere"),
        ({"combiner": h5py.ExternalLink("other.h5", "/W")}, "other files"),
        ({"combiner/re": COMBINER.real, "combiner/im": COMBINER.imag}, "group or struct"),
        ({"a/combiner": COMBINER, "b/combiner": COMBINER}, "could be 'a/combiner', 'b/combiner'"),
        ({"speed_mps": "fast"}, "text"),
    ],
)
def test_a_known_name_that_cannot_be_read_is_an_error(clean, tmp_path, extra, cause):
    with pytest.raises(tc.FileError, match=cause):
        tc.load_capture(hdf5(tmp_path / "a.h5", clean | extra))


def test_each_group_with_data_is_a_recording_with_its_own_arrays(cli, clean):
    first = {"run1/snapshots": clean["snapshots"], "latest": h5py.SoftLink("/run2")}
    second = {"run2/snapshots": COMBINER.conj().T @ clean["snapshots"], "run2/combiner": COMBINER}
    hdf5("a.h5", {name: clean[name] for name in ("frequencies_hz", "positions_m")} | first | second)
    assert tc.load_capture("a.h5", recording="run1").combiner is None
    assert tc.load_capture("a.h5", variables={"snapshots": "run1/snapshots"}).combiner is None
    captures = cli("estimate", "a.h5", "--json").captures
    assert [capture["recording"] for capture in captures] == ["run1", "run2"]
    np.testing.assert_allclose([capture["azimuth_deg"] for capture in captures], [[-25, 31]] * 2, atol=0.03)


def test_frames_are_stacked_in_the_order_of_their_numbers(clean, tmp_path):
    frames = {f"frame_{number}": clean["snapshots"][..., number] for number in range(20)}
    savemat(tmp_path / "a.mat", {name: clean[name] for name in ("frequencies_hz", "positions_m")} | frames)
    capture = tc.load_capture(tmp_path / "a.mat", variables={"snapshots": "frame_*"})
    np.testing.assert_array_equal(capture.snapshots, clean["snapshots"])


def test_a_panel_stored_by_rows_and_columns(tmp_path):
    model = tc.make_array(shape="rectangle", elements=12, rows=3, subcarriers=1, rf_chains=None)
    data = tc.simulate(model).snapshots[0].numpy()
    np.save(tmp_path / "a.npy", data.reshape(3, 4, -1).swapaxes(0, 1))
    capture = tc.load_capture(tmp_path / "a.npy", axes="CRT", spacing_wavelengths=0.5, carrier_hz=300e9)
    np.testing.assert_array_equal(capture.snapshots, data)
    np.testing.assert_allclose(capture.positions_m, model.positions_m)
    with pytest.raises(tc.CaptureError, match="RCT"):
        tc.load_capture(tmp_path / "a.npy", positions_m=model.positions_m, carrier_hz=300e9)


def test_a_tall_matrix_gets_a_hint(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((200, 8), complex))
    with pytest.warns(tc.TorchcreamWarning, match="200 channels.*--axes TP"):
        tc.load_capture(tmp_path / "a.npy", spacing_m=0.1, carrier_hz=1e9)


def test_channels_of_snapshots_and_of_covariances(clean, tmp_path):
    data, chosen = clean["snapshots"], [0, 2, 5, 6]
    np.savez(tmp_path / "a.npz", **clean, covariances=data @ data.conj().swapaxes(1, 2) / 20, snapshot_count=20)
    part = tc.load_capture(tmp_path / "a.npz", channels=chosen, start_s=2, duration_s=5)
    np.testing.assert_array_equal(part.snapshots, data[:, chosen, 2:7])
    np.testing.assert_array_equal(part.positions_m[:, 1], clean["positions_m"][chosen])
    factor = tc.load_capture(tmp_path / "a.npz", channels=chosen, variables={"covariances": "covariances"}).snapshots
    np.testing.assert_allclose(factor @ factor.mH, data[:, chosen] @ data[:, chosen].conj().swapaxes(1, 2), atol=1e-9)


def test_a_torch_file_says_how_to_convert_it(tmp_path):
    torch.save(torch.zeros(3), tmp_path / "a.pt")
    with pytest.raises(tc.FileError, match=r"numpy\.savez"):
        tc.load_capture(tmp_path / "a.pt")


def test_an_array_that_will_not_fit_is_refused_with_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 3 * 2**30)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("snapshots", (256, 1024, 1024), "c8", chunks=True)
    with pytest.raises(tc.FileError, match=r"holds 2\.00 GiB.* 3\.00 GiB is free; split"):
        tc.load_capture(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "head", "stored"),
    [
        ("a.y3p", "# GHz Y RI R 75", lambda z: 75 * np.linalg.inv(z)),
        ("a.z3p", "#r 75 ri z", lambda z: z / 75),
        ("a.s3p", "! note\n# RI", lambda z: (z - 50 * np.eye(3)) @ np.linalg.inv(z + 50 * np.eye(3))),
        (
            "a.ts",
            "[Version] 2.0\n# Y GHz RI R 75\n[Number of Ports] 3\n[Number of Frequencies] 1\n"
            "[Begin Information]\n[Maker] 1\n[End Information]\n[Network Data]",
            np.linalg.inv,
        ),
    ],
)
def test_every_form_of_touchstone_gives_the_same_coupling(tmp_path, name, head, stored):
    impedance = np.array([[73 + 42j, -12 - 30j, 4 + 17j], [-12 - 30j, 70 + 40j, -11j], [4 + 17j, -11j, 73 + 42j]])
    rows = "\n".join(" ".join(f"{s.real:.15g} {s.imag:.15g}" for s in row) for row in stored(impedance))
    (tmp_path / name).write_text(f"{head}\n1 {rows}\n")
    matrix = tc.load_touchstone(tmp_path / name, [0, 0.1, 0.2])(torch.tensor([1e9]))[0][0]
    np.testing.assert_allclose(matrix, 50 * np.linalg.inv(impedance + 50 * np.eye(3)), atol=1e-10)
