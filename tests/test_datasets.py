"""Downloads, against a server on loopback that stands in for the owners'."""

import hashlib
import socket
import subprocess
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import manifoldreg as mr
from helpers import assert_close
from manifoldreg import datasets
from manifoldreg.cli.main import main

FILES = {"README": b"infants\n", "sub-1/ses-1/eeg/a.edf": b"\0\1" * 999}


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Both datasets in small, with the list of the paths that were asked for."""
    root, asked = tmp_path / "served", []
    lines = []
    for name, content in FILES.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)
        lines.append(f"{hashlib.sha256(content).hexdigest()}  {name}\n")
    (tmp_path / "list").write_text("".join(lines))
    with zipfile.ZipFile(root / "EyesOpen.zip", "w") as archive:
        for age, name in enumerate(
            [
                "B0_cross.mat",
                "any/folder/B1_cross.mat",
                "B2_cross.mat",
                "closed/A0_cross.mat",
                "../B3_cross.mat",
            ]
        ):
            spectra = np.eye(19)[..., None] * np.ones(49) + 0j
            hertz = 0.390625 * np.arange(1, 50)
            savemat(tmp_path / "one.mat", {"age": age, "sex": "F", "frange": hertz, "Mcr": spectra})
            archive.writestr(name, (tmp_path / "one.mat").read_bytes())
        archive.writestr("__MACOSX/._B0_cross.mat", "not a subject")
    blob = subprocess.check_output(["git", "hash-object", root / "EyesOpen.zip"], text=True)

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=root)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("MANIFOLDREG_DATA", str(tmp_path / "data"))
        monkeypatch.setattr(datasets, "_CUBAN_ZIP", f"{url}EyesOpen.zip")
        monkeypatch.setattr(datasets, "_CUBAN_HASH", blob.strip())
        monkeypatch.setattr(datasets, "_CUBAN_SUBJECTS", 3)
        monkeypatch.setattr(datasets, "_INFANTS_URL", url)
        monkeypatch.setattr(datasets, "_INFANTS_LIST", tmp_path / "list")
        yield root, asked
        server.shutdown()


def test_the_command_downloads_both_datasets_once_and_cites_them(served, tmp_path, capsys):
    assert main(["fetch"]) == main(["fetch"]) == 0
    assert len(served[1]) == 3
    output = capsys.readouterr()
    assert "fnins.2020.555119" in output.out and "openneuro.ds004577" in output.out
    assert "100%" in output.err
    for name, content in FILES.items():
        assert (tmp_path / "data" / "ds004577" / name).read_bytes() == content
    assert len(list(tmp_path.rglob("B*_cross.mat"))) == 3
    assert mr.datasets.cuban().participants["age"].to_dict() == {"B0": 0, "B1": 1, "B2": 2}


def test_without_the_variable_the_data_go_to_the_home_folder(served, tmp_path, monkeypatch):
    monkeypatch.delenv("MANIFOLDREG_DATA")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert mr.datasets.fetch("cuban") == tmp_path / "manifoldreg_data" / "cuban"


def test_a_failed_download_keeps_what_is_finished_and_goes_on(served, tmp_path):
    root, asked = served
    recording = root / "sub-1/ses-1/eeg/a.edf"
    recording.unlink()
    with pytest.raises(mr.InputError, match=f"a.edf could not .* 404.* into {tmp_path}/data"):
        mr.datasets.fetch("ds004577")
    recording.write_bytes(b"damaged")
    with pytest.raises(mr.InputError, match=r"a\.edf has the wrong checksum"):
        mr.datasets.fetch("ds004577")
    assert not datasets.is_present("ds004577")
    recording.write_bytes(FILES["sub-1/ses-1/eeg/a.edf"])
    mr.datasets.fetch("ds004577")
    assert datasets.is_present("ds004577") and asked.count("/README") == 1


def test_with_no_connection_the_archive_can_be_put_there_by_hand(served, tmp_path, monkeypatch):
    by_hand = tmp_path / "data" / "cuban" / "EyesOpen.zip"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(datasets, "_CUBAN_ZIP", f"http://127.0.0.1:{closed.getsockname()[1]}/")
        with pytest.raises(mr.InputError, match=f"connection failed.* save it as {by_hand}"):
            mr.datasets.fetch("cuban")
    by_hand.parent.mkdir(parents=True, exist_ok=True)
    by_hand.write_bytes(b"a web page")
    with pytest.raises(mr.InputError, match="wrong checksum"):
        mr.datasets.fetch("cuban")
    by_hand.write_bytes((served[0] / "EyesOpen.zip").read_bytes())
    mr.datasets.fetch("cuban")
    assert len(mr.datasets.cuban()) == 3


def test_only_fetch_downloads_and_bad_names_are_refused(served):
    with pytest.raises(mr.InputError, match="manifoldreg fetch cuban"):
        mr.datasets.cuban()
    with pytest.raises(mr.InputError, match="Did you mean 'cuban'"):
        mr.datasets.fetch("Cuba")
    assert not served[1]
    mr.datasets.fetch("cuban")
    with pytest.raises(mr.InputError, match="gamma holds none"):
        mr.datasets.cuban({"gamma": (35, 50)})


def test_the_listed_checksums_are_those_of_the_real_recordings(data):
    pairs = [line.split() for line in datasets._INFANTS_LIST.read_text().splitlines()]
    recordings = [(checksum, path) for checksum, path in pairs if path.endswith(".edf")]
    assert len(recordings) == 68 and datasets.is_present("ds004577")
    for checksum, path in recordings:
        assert hashlib.sha256((data / "ds004577" / path).read_bytes()).hexdigest() == checksum


def test_the_real_cuban_cohort(data):
    cohort = mr.datasets.cuban()
    age = cohort.participants["age"]
    assert (len(age), (age < 18).sum(), int(age.min()), age.max()) == (211, 101, 5, 97)
    assert set(cohort.ranks) == {18} and cohort.bands["beta_low"] == (15, 19.5)
    # The difference of two channels does not depend on the reference. 8 to 15 Hz are bins 20 to 37.
    file = loadmat(data / "cuban" / "EyesOpen" / f"{cohort.subjects[7]}_cross.mat")
    bipolar = np.eye(19)[8] - np.eye(19)[17]
    expected = np.einsum("p,pqf,q->", bipolar, file["Mcr"][..., 20:38], bipolar).real
    assert_close(bipolar @ cohort.covariances[7, 3] @ bipolar, expected, 1e-6)
