"""Valid files of unusual forms, and what is said of files that cannot be read."""

import errno
import json
import os
import struct

import h5py
import numpy as np
import pytest
import soundfile
from recordings import IQ, RADIO, SOUND, by_scipy, snapshots, write_sigmf
from scipy.io import savemat

import torchcream as tc
from torchcream._files import reading
from torchcream.io import arrays, hdf5, memory
from torchcream.io.captures import load_recordings
from torchcream.io.options import FileOptions
from torchcream.io.positions import read_positions

LATIN = os.fsdecode(b"caf\xe9")
Z = np.array([[76 + 70j, -7 + 6j], [-9 + 2j, 34 + 54j]])


def test_only_a_damaged_file_is_called_so(tmp_path):
    path = write_sigmf(tmp_path / "a", IQ)
    for error, cause in ((OSError(errno.EMFILE, ""), "open files"), (ValueError("ours"), "ours")):
        with pytest.raises(tc.FileError, match=cause) as caught, reading(path, "SigMF"):
            raise error
        assert "truncated" not in str(caught.value)
    for text, cause in ((path.read_text()[:50], "truncated or damaged"), (json.dumps({}), "lacks the key 'global'$")):
        path.write_text(text)
        with pytest.raises(tc.FileError, match=cause):
            tc.load_capture(path, **RADIO)


@pytest.mark.parametrize(("stated", "trailer"), [(None, b""), (None, b"LIST\4\0\0\0INFO"), (0, b""), (2**32 - 1, b"")])
def test_a_wav_that_outgrew_its_header_is_read_to_its_end(tmp_path, stated, trailer):
    """The file is sparse. Its frames have 12 bytes, so the wrapped size is no whole number of them."""
    soundfile.write(tmp_path / "a.wav", SOUND, 16000, "PCM_24")
    header, _, data = (tmp_path / "a.wav").read_bytes().partition(b"data")
    silent = 16000 * 22400
    with (tmp_path / "long.wav").open("wb") as file:
        file.write(header + b"data" + struct.pack("<I", (12 * (silent + 4000)) % 2**32 if stated is None else stated))
        file.seek(12 * silent, os.SEEK_CUR)
        file.write(data[4:] + trailer)
    found = snapshots(tmp_path / "long.wav", spacing_m=0.02, start_s=22400)
    np.testing.assert_array_equal(found, snapshots(tmp_path / "a.wav", spacing_m=0.02))


def test_a_flac_that_does_not_state_its_length(tmp_path):
    soundfile.write(tmp_path / "a.flac", np.tile(SOUND, (20, 1)), 16000)
    data = bytearray((tmp_path / "a.flac").read_bytes())
    data[22:26] = bytes(4)
    (tmp_path / "b.flac").write_bytes(data)
    for options in ({}, {"start_s": 4.5}):
        np.testing.assert_array_equal(*(snapshots(tmp_path / f"{n}.flac", spacing_m=0.02, **options) for n in "ab"))


@pytest.mark.parametrize("length", [45, 60])
def test_a_stretch_shorter_than_the_default_frame_is_one_frame(tmp_path, length):
    capture = tc.load_capture(write_sigmf(tmp_path / "a", IQ), **RADIO, duration_s=length / 1e6)
    waves = np.exp(-2j * np.pi * np.outer(capture.frequencies_hz.numpy() - 1e9, np.arange(length) / 1e6))
    expected = (waves * np.hanning(length + 1)[:-1]) @ IQ[:length]
    np.testing.assert_allclose(capture.snapshots, expected[..., None], atol=1e-4)


@pytest.mark.parametrize(("name", "carrier"), [("samples", "fc"), ("snapshots", "Fc")])
def test_matlabs_usual_names_need_no_flag(tmp_path, name, carrier):
    savemat(tmp_path / "a.mat", {name: IQ, "Fs": 1e6, carrier: 1e9})
    capture = tc.load_capture(tmp_path / "a.mat", **RADIO)
    np.testing.assert_allclose(capture.snapshots, by_scipy(IQ), atol=1e-4)
    assert capture.frequencies_hz[31] == 1e9
    savemat(tmp_path / "a.mat", {"snapshots": IQ.T, carrier: 1e9})
    assert tc.load_capture(tmp_path / "a.mat", **RADIO).frequencies_hz.tolist() == [1e9]
    savemat(tmp_path / "a.mat", {name: SOUND, "Fs": 16000, carrier: 440})
    assert tc.load_capture(tmp_path / "a.mat", spacing_m=0.02).speed_mps == 343


@pytest.mark.parametrize("head", ["n,x,y\n,mm,cm", "n x y\n- (mm) (cm)", "n;x_mm;y\n;;[Centimetres]"])
def test_a_row_of_units_under_the_header(tmp_path, head):
    (tmp_path / "a.csv").write_text(head + "\n1,10,2\n2,30,4\n".replace(",", head[1]))
    np.testing.assert_allclose(read_positions(tmp_path / "a.csv"), [[0.01, 0.02, 0], [0.03, 0.04, 0]])


@pytest.mark.parametrize("head", ["x,y\nft,ft", "x_m,y_m\nmm,mm", "x,y\nmm,", "x,y\nn/a,n/a"])
def test_a_row_of_doubtful_units_is_refused(tmp_path, head):
    (tmp_path / "a.csv").write_text(head + "\n10,2\n30,4\n")
    with pytest.raises(tc.FileError, match="no single unit"):
        read_positions(tmp_path / "a.csv")


def test_hdf5_behind_a_user_block_with_odd_names_and_a_virtual_array(tmp_path, clean):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=4096) as file:
        file.update(clean)
        file.move("snapshots", "stored")
        file[b"\xb0C"], file.attrs[b"\xb0F"] = 1, 2
        layout = h5py.VirtualLayout(clean["snapshots"].shape, complex)
        layout[:] = h5py.VirtualSource(file["stored"])
        file.create_virtual_dataset("snapshots", layout)
    np.testing.assert_array_equal(snapshots(tmp_path / "a.h5"), clean["snapshots"])
    with h5py.File(tmp_path / "a.h5", "a") as file:
        del file["stored"]
    with pytest.raises(tc.FileError, match="its source"):
        tc.load_capture(tmp_path / "a.h5")


def calls(monkeypatch, module, name):
    seen, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: seen.append(1) or function(*arguments))
    return seen


def test_the_work_on_names_grows_as_the_groups_do(tmp_path, monkeypatch):
    seen, counts = calls(monkeypatch, arrays, "_slashed"), []
    for groups in (10, 40):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["positions_m"] = 0.1 * np.arange(4)
            for n in range(groups):
                file[f"run{n}/snapshots"], file[f"run{n}/setup/frequencies_hz"] = IQ[:8].T, [1e9 + n]
        seen.clear()
        captures = load_recordings([tmp_path / "a.h5"], FileOptions())
        assert [float(one.frequencies_hz) - 1e9 for one in captures.values()] == list(range(groups))
        counts.append(len(seen))
    assert counts[1] <= 4 * counts[0]


@pytest.mark.parametrize(("chunks", "most_reads"), [((1, 1000), 1), ((2, 450), 6)])
def test_windows_do_not_unpack_a_chunk_again_and_again(tmp_path, monkeypatch, chunks, most_reads):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("samples", data=IQ.T, chunks=chunks, compression="gzip")
    seen = calls(monkeypatch, hdf5, "_values")
    found = snapshots(tmp_path / "a.h5", **RADIO, rate_hz=1e6, carrier_hz=1e9, window_s=1e-4, hop_s=2e-5)
    np.testing.assert_allclose(found, [by_scipy(IQ[n : n + 100]) for n in range(0, 901, 20)], atol=1e-4)
    assert len(seen) <= most_reads


def scattering(impedance, reference_ohm):
    normal = impedance / np.sqrt(np.outer(reference_ohm, reference_ohm))
    return (normal - np.eye(2)) @ np.linalg.inv(normal + np.eye(2))


def hybrid(z):
    return np.array([[np.linalg.det(z), z[0, 1]], [-z[1, 0], 1]]) / z[1, 1]


def row(values):
    return "1 " + " ".join(f"{value.real:.15g} {value.imag:.15g}" for value in np.ravel(values, "F")) + "\n"


VERSION_2 = "[Version] 2.0\n# GHz {} RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n{}[Network Data]\n"
SYMMETRIC = (Z + Z.T) / 2
TOUCHSTONE = {
    "h.h2p": "# GHz H RI R 50\n" + row(hybrid(Z / 50)),
    "g.s2p": "# GHz G RI R 75\n" + row(np.linalg.inv(hybrid(Z / 75))),
    "h.ts": VERSION_2.format("H", "") + row(hybrid(Z)),
    "ports.s2p": "# GHz S RI R 25 100\n" + row(scattering(Z, [25, 100])),
    "comments.s2p": "! Port impedance 50 ohm\n! Gamma match\n! Port[7] = x\n# GHz S RI\n"
    + row(scattering(Z, [50, 50])),
    "solver.s2p": "# GHz S RI\n" + row(scattering(Z, [30, 80])) + "! Gamma ! 0 1 0 1\n! Port Impedance30 0\n! 80 0\n",
    "lower.ts": VERSION_2.format("Z", "[Matrix Format] Lower\n") + row(SYMMETRIC[np.tril_indices(2)]),
    "upper.ts": VERSION_2.format("Z", "[Matrix Format] Upper\n") + row(SYMMETRIC[np.triu_indices(2)]),
}


@pytest.mark.parametrize("name", TOUCHSTONE)
def test_touchstone_gives_the_impedances_that_were_written(tmp_path, name):
    (tmp_path / name).write_text(TOUCHSTONE[name])
    impedance = SYMMETRIC if "Format" in TOUCHSTONE[name] else Z
    matrix = tc.load_touchstone(tmp_path / name, [0, 0.1]).matrix[0].numpy() @ [1, 1j]
    np.testing.assert_allclose(matrix, 50 * np.linalg.inv(impedance + 50 * np.eye(2)), atol=1e-9)


def test_names_that_are_not_unicode(cli, tmp_path):
    soundfile.write("a.wav", SOUND, 16000)
    os.rename("a.wav", f"{LATIN}.wav")
    words = [f"{LATIN}.wav", "--spacing", "2cm", "--sources", 1, "--band", 500, 900]
    cli("estimate", *words, "--method", "bsc", "--plot", f"{LATIN}.png")
    cli("compare", *words, "--methods", "bsc", "-o", LATIN)
    assert "caf" in (tmp_path / LATIN / "estimates.csv").read_text() and (tmp_path / f"{LATIN}.png").exists()


@pytest.mark.parametrize(
    ("line", "tree", "limit", "used"),
    [("0::", "", "memory.max", "anon"), ("4:memory:", "memory", "memory.limit_in_bytes", "total_rss")],
)
def test_a_jobs_limit_on_a_group_above_ours_counts(tmp_path, monkeypatch, line, tree, limit, used):
    (job := tmp_path / tree / "slurm" / "job_7").joinpath("step_0").mkdir(parents=True)
    (job / limit).write_text("5000\n")
    (job / "memory.stat").write_text(f"file 3000\n{used} 1000\n")
    (job / "step_0" / limit).write_text("max\n")
    (tmp_path / "own").write_text(f"5:cpu:/other\n{line}/slurm/job_7/step_0\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_bytes() == 4000
    (tmp_path / "own").unlink()
    assert 4000 < memory.available_bytes() < np.inf
